"""`fogbroker serve` as a process: signals, logs, and the built-in MQTT server."""
