"""Threshold tables and prices: pure mathematics, with no I/O."""
