"""Marks: messages that a listener sends to itself, through the server's queue for it.

MQTT has no way to ask how much a server holds for a client. A mark joins the end of that queue, so
once it is back, all that was ahead of it has been read.
"""

import secrets
from collections.abc import Iterable

from fogwire.protocol.topics import ANY, Address
from fogwire.transport.link import Outgoing

NAME = "fogbroker"
"""The last level of a mark's topic."""

START = b'{"type":"mark","link":"'


def mark_address(subscription: Address) -> Address:
    name = NAME if subscription.name == ANY else subscription.name
    return Address(subscription.region, subscription.channel, name)


class Marks:
    """Those of one link, numbered from 1."""

    def __init__(self) -> None:
        self.sent = 0
        self._own = START + secrets.token_hex(8).encode() + b'","number":'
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
        """Where neither this mark nor a later one has come back."""
        return [address for address in addresses if self._heard.get(address, 0) < number]
