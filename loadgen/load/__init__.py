"""Load tests: open-loop traffic against a running service, timed and checked."""
