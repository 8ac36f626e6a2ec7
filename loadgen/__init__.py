"""Load for a running service: traffic, traces, load tests and the demonstrations."""
