"""The messages, topics and clients that connect gateways and nodes to fogbroker."""
