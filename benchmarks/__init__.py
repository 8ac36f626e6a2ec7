"""Measurements of speed, memory and revenue. They are not tests, and are not installed."""
