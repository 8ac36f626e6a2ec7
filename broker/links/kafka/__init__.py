"""A region's link over Kafka."""
