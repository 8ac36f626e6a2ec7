"""A region's own time, which runs steadily whatever the wall clock does.

It orders events and runs timers. Times on the wire and in the books are the wall clock's: the
region's time less `clock_offset_s`.
"""

import time
from collections.abc import Callable

from broker.allocator.records import Progress

_LEAST_STEP_S = 0.05


class RegionClock:
    def __init__(
        self,
        wall: Callable[[], float] = time.time,
        monotonic: Callable[[], float] = time.monotonic,
    ) -> None:
        self.monotonic = monotonic
        self.clock_offset_s = 0.0
        """How far the region's time is ahead of the wall clock. It changes when that steps."""
        self._wall = wall
        self._zero = wall() - monotonic()

    def take_up(self, recorded: Progress) -> None:
        """Go on from the journal's time, which another machine's clock may have given."""
        wall = self._wall()
        now = max(wall + recorded.clock_offset_s, recorded.now)
        self._zero = now - self.monotonic()
        self.clock_offset_s = now - wall if now == recorded.now else recorded.clock_offset_s

    def now(self) -> float:
        now = self._zero + self.monotonic()
        clock_offset_s = now - self._wall()
        # A process that was frozen between the two readings has seen no step.
        if (
            abs(clock_offset_s - self.clock_offset_s)
            > _LEAST_STEP_S
            > self._zero + self.monotonic() - now
        ):
            self.clock_offset_s = clock_offset_s
        return now
