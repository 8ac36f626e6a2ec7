"""The link over Kafka."""
