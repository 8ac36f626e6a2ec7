"""Which leases one `keep` holds: the one that it hands out, and at most one more."""

import asyncio
import time
from collections import Counter
from collections.abc import Callable

from fogwire.gateways.change_waiter import Changes
from fogwire.gateways.held_leases import HeldLease, HeldLeases

_MOST_HELD = 2
"""The one in use, and its successor."""


class LeaseSlots:
    """A lease fills a slot from its grant until the broker has confirmed that it is over."""

    def __init__(
        self, leases: HeldLeases, changes: Changes, on_released: Callable[[], None]
    ) -> None:
        self.current: HeldLease | None = None
        self.starting: HeldLease | None = None
        self.granted_at: dict[HeldLease, float] = {}
        """Every lease that is still renewed: those two, and older ones that are in use."""
        self.releases: set[asyncio.Task[None]] = set()
        self._uses: Counter[HeldLease] = Counter()
        self._leases = leases
        self._changes = changes
        self._on_released = on_released

    @property
    def are_full(self) -> bool:
        live = sum(not held.lease.revoked for held in self.granted_at)
        return live + len(self.releases) >= _MOST_HELD

    def add(self, held: HeldLease) -> None:
        self.starting = held
        self.granted_at[held] = time.monotonic()

    def hand_over(self) -> None:
        old, self.current, self.starting = self.current, self.starting, None
        if old is not None:
            self.retire(old)
        self._changes.notify()

    def begin_use(self, held: HeldLease) -> None:
        self._uses[held] += 1

    def end_use(self, held: HeldLease) -> None:
        self._uses[held] -= 1
        if self._uses[held] <= 0:
            del self._uses[held]
            if held is not self.current:
                self.retire(held)

    def retire(self, held: HeldLease) -> None:
        """Hand it out no more, and release it once its last use has ended."""
        if held is self.current:
            self.current = None
        if held is self.starting:
            self.starting = None
        if held not in self._uses and self.granted_at.pop(held, None) is not None:
            self._release(held)
        self._changes.notify()

    def release_all(self) -> None:
        self._uses.clear()
        for held in list(self.granted_at):
            self.retire(held)

    def _release(self, held: HeldLease) -> None:
        if release := self._leases.give_back(held):
            self.releases.add(release)
            release.add_done_callback(self._released)

    def _released(self, release: "asyncio.Task[None]") -> None:
        self.releases.discard(release)
        self._on_released()
        self._changes.notify()
