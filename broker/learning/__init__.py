"""What a region learns of its demand from the requests that it hears. It does no I/O."""
