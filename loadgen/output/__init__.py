"""What the tools write: files, plots and HTML reports."""
