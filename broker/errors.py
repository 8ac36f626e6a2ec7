"""The two ways in which a command ends badly. Each message is written for the user."""


class BadInputError(Exception):
    """A file, flag or variable is wrong. The command exits with status 2."""


class RunFailedError(Exception):
    """The input was sound and the work failed. The command exits with status 1."""
