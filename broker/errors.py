"""The two ways in which a command ends badly. Each message is written for the user."""


class BadInputError(Exception):
    """A file, flag or variable is wrong. The command exits with status 2."""


class RunFailedError(Exception):
    """The input was sound and the work failed. The command exits with status 1."""


def has_undecoded_bytes(text: str) -> bool:
    return any("\udc80" <= character <= "\udcff" for character in text)


def quoted(text: str) -> str:
    """A user's text, made short and safe for an error's message."""
    shown = repr(text if len(text) <= 60 else text[:57] + "...")
    return shown.replace("\\udc", "\\x") if has_undecoded_bytes(text) else shown
