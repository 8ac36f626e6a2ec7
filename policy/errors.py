"""The one error that the mathematics raises."""


class PolicyError(ValueError):
    """No policy can be computed for this input. The message names the cause, for a user."""
