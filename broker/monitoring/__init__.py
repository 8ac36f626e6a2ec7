"""What the service shows over HTTP: readiness, metrics and the status page."""
