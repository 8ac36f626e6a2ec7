"""A region's time: the wall clock's, except that it never goes back."""

import time
from collections.abc import Callable

_CATCH_UP = 0.05
"""While it is ahead of a wall clock that stepped back, it runs this much slow."""


class Clock:
    def __init__(
        self,
        wall: Callable[[], float] = time.time,
        monotonic: Callable[[], float] = time.monotonic,
    ) -> None:
        self.monotonic = monotonic
        self.lead_s = 0.0
        """How far the last reading was ahead of the wall clock."""
        self._wall = wall
        self._last = wall()
        self._read_at = monotonic()

    def not_before(self, recorded: float) -> None:
        """Take up from a time in the journal, which another machine's clock may have given."""
        self._last = max(self._last, recorded)

    def now(self) -> float:
        wall, read_at = self._wall(), self.monotonic()
        self._last = max(wall, self._last + (read_at - self._read_at) * (1 - _CATCH_UP))
        self._read_at = read_at
        self.lead_s = self._last - wall
        return self._last
