"""Requests to play: read from a trace, or drawn from a demand."""
