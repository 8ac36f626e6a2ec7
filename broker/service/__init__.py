"""The regions of one process: which it owns, and the configuration that they follow."""
