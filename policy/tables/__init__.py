"""What a free VMI is worth keeping: one table for a window, and one for leases that end."""
