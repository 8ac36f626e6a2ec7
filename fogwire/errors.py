"""What can go wrong with a client's settings, or between it and its MQTT or Kafka server."""


class BadInputError(Exception):
    """A file, flag or variable is wrong. The command exits with status 2."""


class SettingsError(BadInputError, ValueError):
    """An address, name, certificate or secret cannot be used as it was given."""


class LinkError(ConnectionError):
    """The server cannot be reached, or the connection was lost. Trying again may help."""


class LinkRefusedError(LinkError):
    """The password, a certificate, a permission or a topic is wrong. Someone must mend it."""


def has_undecoded_bytes(text: str) -> bool:
    return any("\udc80" <= character <= "\udcff" for character in text)


def quoted(text: str) -> str:
    """A user's text, made short and safe for an error's message."""
    shown = repr(text if len(text) <= 60 else text[:57] + "...")
    return shown.replace("\\udc", "\\x") if has_undecoded_bytes(text) else shown
