"""Markers: messages that a region sends to itself, through the server's queue for it.

A lease must not expire while its renewal waits on the server, and MQTT has no way to ask what a
server holds for a client. So the region publishes a marker on a topic that it subscribes to. The
marker joins the end of its queue, and once it is back, all that was ahead of it has been read.

- There is one for each subscription, since some servers keep a queue for each.
- Each bears its link's random name and a number. An earlier link's marker proves nothing, and a
  later one proves as much as a lost one would have.
- A region whose markers stop coming back is deaf, though its connection may look sound.

On the wire, a marker's `type` is `mark`.
"""

import secrets
from collections.abc import Iterable

from fogwire.protocol.topics import ANY, Address
from fogwire.transport.link import Outgoing
from fogwire.transport.mqtt.link import MARKER_START

NAME = "fogbroker"
"""The last level of a marker's topic."""


def marker_address(subscription: Address) -> Address:
    name = NAME if subscription.name == ANY else subscription.name
    return Address(subscription.region, subscription.channel, name)


class QueueMarkers:
    """Those of one link, numbered from 1."""

    def __init__(self) -> None:
        self.sent = 0
        self._own = MARKER_START + secrets.token_hex(8).encode() + b'","number":'
        self._heard: dict[Address, int] = {}

    def next(self, addresses: Iterable[Address]) -> list[Outgoing]:
        self.sent += 1
        return [(address, b"%s%d}" % (self._own, self.sent)) for address in addresses]

    def hear(self, address: Address, payload: bytes) -> None:
        if (
            payload.startswith(self._own)
            and (digits := payload[len(self._own) : -1][:20]).isdigit()
        ):
            self._heard[address] = max(self._heard.get(address, 0), int(digits))

    def missing(self, addresses: Iterable[Address], number: int) -> list[Address]:
        """Where neither this marker nor a later one has come back."""
        return [address for address in addresses if self._heard.get(address, 0) < number]
