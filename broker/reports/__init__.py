"""What the commands write for people to read: files, plots and HTML pages."""
