"""Markers: messages that a region sends to itself, through the server's queue for it.

A lease must not expire while its renewal waits on the server, and MQTT has no way to ask what a
server holds for a client. So the region publishes a marker on a topic that it subscribes to. The
marker joins the end of its queue, and once it is back, all that was ahead of it has been read.

- There is one for each subscription, since some servers keep a queue for each.
- Each bears its link's random name and a number. An earlier link's marker proves nothing, and a
  later one proves as much as a lost one would have.
- A region whose markers stop coming back is deaf, though its connection may look sound.

On the wire, a marker's `type` is `mark`. Each is also a notice to other sellers.
"""

import secrets
from collections.abc import Iterable

import msgspec

from broker.links.other_sellers import NAME, Notice, SellerState, SellerWatch, read_notice
from fogwire.protocol.topics import ANY, Address


def marker_address(subscription: Address) -> Address:
    name = NAME if subscription.name == ANY else subscription.name
    return Address(subscription.region, subscription.channel, name)


class QueueMarkers:
    """Those of one link, numbered from 1."""

    def __init__(self, watch: SellerWatch) -> None:
        self.link = secrets.token_hex(8)
        self.sent = 0
        self._watch = watch
        self._heard: dict[Address, int] = {}

    def next(self, state: SellerState = "selling") -> bytes:
        self.sent += 1
        notice = Notice(self.link, self.sent, self._watch.journal_id, self._watch.copy, state)
        return msgspec.json.encode(notice)

    def hear(self, address: Address, payload: bytes) -> Notice | None:
        notice = read_notice(payload)
        if notice is not None and notice.link == self.link:
            self._heard[address] = max(self._heard.get(address, 0), notice.number)
        return notice

    def missing(self, addresses: Iterable[Address], number: int) -> list[Address]:
        """Where neither this marker nor a later one has come back."""
        return [address for address in addresses if self._heard.get(address, 0) < number]
