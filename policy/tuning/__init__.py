"""Seeded simulation: it picks the menu for hard deadlines, and forecasts revenue."""
