"""A region's link over MQTT."""
