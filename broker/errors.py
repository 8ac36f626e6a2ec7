"""The two ways in which a command ends badly. Each message is written for the user."""

from fogwire.errors import BadInputError as BadInputError
from fogwire.errors import has_undecoded_bytes as has_undecoded_bytes
from fogwire.errors import quoted as quoted


class RunFailedError(Exception):
    """The input was sound and the work failed. The command exits with status 1."""
