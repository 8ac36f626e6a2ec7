"""Configuration, the allocator, the journal and the service around them."""
