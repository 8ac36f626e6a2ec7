"""The protocol's topics, its codec and its limits. Nothing here does I/O."""
