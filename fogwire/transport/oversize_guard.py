"""Finding the one large message over which a server keeps closing a client's connection."""

import time

from fogwire.protocol.topics import Address
from fogwire.transport.link import Outgoing

_TRIES = 3
"""A poor network can lose two links in a row over a harmless message."""
_SMALL_BYTES = 1_024
"""No server refuses a message as small as this for its size."""
_HELD_BACK_S = 10.0
"""Long enough for renewals and heartbeats to pass before it costs another link."""


class OversizeGuard:
    """A client repeats what is unanswered, so it would otherwise lose each link in turn."""

    def __init__(self) -> None:
        self._suspect: tuple[Address, int] | None = None
        self._tries = 0
        self._held_until = 0.0

    def link_lost(self, unconfirmed: list[Outgoing]) -> Outgoing | None:
        """Return the message that is held back from now on, if this loss has shown one."""
        largest = max(unconfirmed, key=lambda message: len(message[1]), default=None)
        if largest is None or len(largest[1]) <= _SMALL_BYTES:
            self._tries = 0
            return None
        suspect = largest[0], len(largest[1])
        self._tries = self._tries + 1 if suspect == self._suspect else 1
        self._suspect = suspect
        if self._tries < _TRIES:
            return None
        self._held_until = time.monotonic() + _HELD_BACK_S
        return largest

    def holds_back(self, message: Outgoing) -> bool:
        return (
            self._suspect == (message[0], len(message[1])) and time.monotonic() < self._held_until
        )
