"""The client of a fog node."""
