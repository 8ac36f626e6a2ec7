"""The running service: its speed, its memory and its recovery."""
