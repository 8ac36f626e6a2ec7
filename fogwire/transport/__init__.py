"""Links to MQTT and Kafka servers, behind one interface."""
