"""The `fogbroker` command: it parses arguments, calls the other packages, and prints."""
