"""A region's waiting commands, whatever their transport.

They are taken in the order in which they came, with one exception. An announcement costs as much
as ten requests, and a plant that is switched on sends hundreds at once. So a batch takes only so
much of what nodes say, and the requests behind the rest go ahead of it.
"""

import asyncio
from collections import deque
from dataclasses import dataclass, replace

from broker.allocator.commands import Configure, Reload, Undeliverable
from broker.links.region_link import RegionLink
from fogwire.transport.link import Delivery

MAX_WAITING = 10_000
"""While more than this wait, the oldest `allocate` and `quote` requests get `overloaded`."""

_BATCH = 250
"""Small enough that a burst's first answers travel while its last are decided."""
_MOST_SHED = 2_000
"""Shedding costs a fraction of deciding, so a batch that sheds this many is not much longer."""
# Past either of these nothing more is read, and the backlog stays on the server. That is how
# releases and renewals, which are never shed, are bounded.
_MOST_HELD = 2 * MAX_WAITING
_MOST_HELD_BYTES = 64 * 1024 * 1024
_BATCH_BYTES = 4 * 1024 * 1024
"""Tasks are recorded, and a commit of this size still takes only tens of milliseconds."""
_BATCH_STATUS_BYTES = 16 * 1024
"""The announcements of about 250 VMIs, which take about as long as a batch of requests."""
_GATHER_S, _GATHERED = 0.025, 16
"""A batch costs far more than a heartbeat in it, so with no request waiting, what nodes say starts
one only this often, or in this number. A stock Mosquitto sends only 20 unacknowledged."""


@dataclass(slots=True)
class Arrived:
    link: RegionLink
    deliveries: list[Delivery]
    to_acknowledge: list[Delivery]
    """With those that went ahead, since MQTT wants acknowledgements in order."""
    status_bytes: int = 0
    shed: bool = False

    def split(self, count: int) -> "Arrived":
        """Keep so many deliveries. All are acknowledged with the rest, which is returned."""
        rest = replace(self, deliveries=self.deliveries[count:])
        self.deliveries, self.to_acknowledge = self.deliveries[:count], []
        return rest

    def take_requests(self) -> list[Delivery]:
        requests = [each for each in self.deliveries if each.address.channel == "requests"]
        self.deliveries = [each for each in self.deliveries if each.address.channel != "requests"]
        return requests


@dataclass(slots=True)
class Opened:
    link: RegionLink


@dataclass(slots=True)
class CaughtUp:
    """All that the link's server held at `as_of` is ahead of this in the inbox."""

    link: RegionLink
    as_of: float


Item = Arrived | Opened | CaughtUp | Reload | Configure | Undeliverable


class Inbox:
    def __init__(self) -> None:
        self.waiting = 0
        self._bytes = 0
        self._items: deque[Item] = deque()
        self._stirred = asyncio.Event()
        self._gathering: asyncio.Handle | None = None
        self._gathered_at = 0.0

    @property
    def full(self) -> bool:
        return self.waiting >= _MOST_HELD or self._bytes >= _MOST_HELD_BYTES

    def put(self, item: Item) -> None:
        self._items.append(item)
        self._stirred.set()

    def put_first(self, item: Item) -> None:
        self._items.appendleft(item)
        self._stirred.set()

    def put_deliveries(self, link: RegionLink, deliveries: list[Delivery]) -> None:
        start = status_bytes = 0
        for end, delivery in enumerate(deliveries, 1):
            if delivery.address.channel != "requests":
                status_bytes += len(delivery.payload)
            if status_bytes >= _BATCH_STATUS_BYTES or end in (start + _BATCH, len(deliveries)):
                piece = deliveries[start:end]
                self._count(arrived := Arrived(link, piece, piece, status_bytes), 1)
                self._items.append(arrived)
                start, status_bytes = end, 0
        if self.waiting >= _GATHERED or any(d.address.channel == "requests" for d in deliveries):
            self.stir()
        elif self._gathering is None:
            loop = asyncio.get_running_loop()
            self._gathering = loop.call_at(self._gathered_at + _GATHER_S, self._end_gathering)

    def put_back(self, items: list[Item]) -> None:
        """Return what a batch had no room for to the front."""
        self._items.extendleft(reversed(items))
        for item in items:
            if isinstance(item, Arrived):
                self._count(item, 1)

    def stir(self) -> None:
        """End the current `wait`."""
        self._stirred.set()

    async def wait(self, timeout_s: float) -> None:
        if not self._items:
            timer = asyncio.get_running_loop().call_later(timeout_s, self._stirred.set)
            try:
                await self._stirred.wait()
            finally:
                timer.cancel()
        self._stirred.clear()

    def take(self) -> list[Item]:
        """One batch. Under overload it sheds the excess first, and still decides some."""
        taken: list[Item] = []
        served = shed = size = status_bytes = 0
        while self._items and served < _BATCH and size < _BATCH_BYTES:
            if status_bytes >= _BATCH_STATUS_BYTES:
                return taken + self._take_ahead(_BATCH - served, _BATCH_BYTES - size)
            item = self._items.popleft()
            taken.append(item)
            if isinstance(item, Arrived):
                count = len(item.deliveries)
                item.shed = self.waiting > MAX_WAITING and shed < _MOST_SHED
                shed += count if item.shed else 0
                served += 0 if item.shed else count
                size += self._count(item, -1)
                status_bytes += item.status_bytes
        return taken

    def _end_gathering(self) -> None:
        self._gathering, self._gathered_at = None, asyncio.get_running_loop().time()
        self.stir()

    def _take_ahead(self, count: int, size: int) -> list[Item]:
        """About so many requests. They go on being counted until their turn to be acknowledged."""
        taken: list[Item] = []
        for item in self._items:
            if isinstance(item, Opened | Reload) or count <= 0 or size <= 0:
                break
            if isinstance(item, Arrived) and (requests := item.take_requests()):
                taken.append(Arrived(item.link, requests, []))
                count, size = count - len(requests), size - _bytes_of(requests)
        return taken

    def _count(self, arrived: Arrived, sign: int) -> int:
        """Add it to what is held, or take it off. Return its bytes."""
        size = _bytes_of(arrived.to_acknowledge)
        self.waiting += sign * len(arrived.to_acknowledge)
        self._bytes += sign * size
        return size


def _bytes_of(deliveries: list[Delivery]) -> int:
    return sum([len(delivery.payload) for delivery in deliveries])
