"""A region's two clocks.

The wall clock can step: NTP corrects it, a box boots with no battery, someone mistypes a date. A
timer on it would then fire early or never. So a region has its own time, which runs with the
monotonic clock and never steps. It orders events, runs timers and measures what is billed.

People and gateways have only the wall clock, so times on the wire and in the ledger are the
region's time less `clock_offset_s`. When the wall clock steps, only that offset changes, and the
allocator is told in a `ClockStep`. `clock_doubts` in the allocator has what the books make of it.

Both are recorded with each batch. A successor's monotonic clock means nothing to the journal, so
it goes on from its own wall clock and the recorded offset. If that is later, the difference was
an outage, and timers stand still for it. If it is earlier, the wall clock has stepped back.
"""

import time
from collections.abc import Callable

from broker.allocator.records import Progress

_LEAST_STEP_S = 0.05
"""Above the gap between reading the two clocks, and below the 0.128 s at which ntpd steps."""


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
