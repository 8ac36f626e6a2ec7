"""How often a new plan may be asked for."""

import math


class Allowance:
    """So many times at once, and then once in so many seconds."""

    def __init__(self, burst: int, refill_s: float) -> None:
        self.wanted = False
        self._burst = burst
        self._refill_s = refill_s
        self._whole_at_s = -math.inf

    @property
    def next_s(self) -> float:
        return self._whole_at_s - (self._burst - 1) * self._refill_s

    def grants(self, now_s: float) -> bool:
        """Whether it is `wanted` and may be had now, which uses one up."""
        if not self.wanted or now_s < self.next_s:
            return False
        self.wanted, self._whole_at_s = False, max(self._whole_at_s, now_s) + self._refill_s
        return True
