"""The configuration: its model, and the reader of its file."""
