"""Results, rows and progress, on a terminal or in a pipe."""
