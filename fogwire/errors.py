"""What can go wrong between a client and its MQTT or Kafka server."""


class SettingsError(ValueError):
    """An address, name, certificate or secret cannot be used as it was given."""


class LinkError(ConnectionError):
    """The server cannot be reached, or the connection was lost. Trying again may help."""


class LinkRefusedError(LinkError):
    """The password, a certificate, a permission or a topic is wrong. Someone must mend it."""
