"""The allocator: commands in, events out, and no I/O. Time and new ids come in as arguments."""
