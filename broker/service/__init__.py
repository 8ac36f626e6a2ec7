"""The asyncio service around the allocator."""
