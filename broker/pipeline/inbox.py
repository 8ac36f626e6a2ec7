"""A region's waiting commands, in the order in which they came, whatever their transport."""

import asyncio
from collections import deque
from dataclasses import dataclass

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


@dataclass(slots=True)
class Arrived:
    link: RegionLink
    deliveries: list[Delivery]
    shed: bool = False

    @property
    def size(self) -> int:
        return sum([len(delivery.payload) for delivery in self.deliveries])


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
        for start in range(0, len(deliveries), _BATCH):
            arrived = Arrived(link, deliveries[start : start + _BATCH])
            self.waiting += len(arrived.deliveries)
            self._bytes += arrived.size
            self.put(arrived)

    def put_back(self, items: list[Item]) -> None:
        """Return what a batch had no room for to the front."""
        self._items.extendleft(reversed(items))
        for item in items:
            if isinstance(item, Arrived):
                self.waiting += len(item.deliveries)
                self._bytes += item.size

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
        served = shed = size = 0
        while self._items and served < _BATCH and size < _BATCH_BYTES:
            item = self._items.popleft()
            taken.append(item)
            if isinstance(item, Arrived):
                count, item_size = len(item.deliveries), item.size
                item.shed = self.waiting > MAX_WAITING and shed < _MOST_SHED
                shed += count if item.shed else 0
                served += 0 if item.shed else count
                size += item_size
                self.waiting -= count
                self._bytes -= item_size
        return taken
