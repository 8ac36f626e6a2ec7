"""How often requests come, and how long their leases last."""

import math
from collections.abc import Sequence

from msgspec import Struct

_RATE_HOLDS, _RATE_REQUESTS = 5.0, 400.0
"""The rate is remembered over this many mean holds or this many requests, whichever is longer."""
_HOLD_LEASES = 1000.0
_LEAST_S = 1e-3


class Rate(Struct):
    requests: float = 0.0
    span_s: float = 0.0

    @property
    def per_s(self) -> float:
        return max(self.requests, 1.0) / max(self.span_s, _LEAST_S)

    def expected_in(self, span_s: float) -> float:
        return self.per_s * span_s if self.span_s > _LEAST_S else 0.0

    def add(self, requests: float, span_s: float, mean_hold_s: float) -> None:
        age = min(
            span_s / (_RATE_HOLDS * mean_hold_s),
            max(requests, self.expected_in(span_s)) / _RATE_REQUESTS,
        )
        kept = math.exp(-age)
        self.requests = self.requests * kept + requests
        self.span_s = self.span_s * kept + span_s


class Gaps(Struct):
    """The times between requests, for `fogbroker demand`. No plan depends on them."""

    count: int = 0
    total_s: float = 0.0
    squares: float = 0.0

    @property
    def cv(self) -> float:
        """Their standard deviation over their mean: 1 for random arrivals, and more for bursts."""
        if not self.total_s:
            return 0.0
        return math.sqrt(max(self.squares * self.count / self.total_s**2 - 1, 0.0))

    def add(self, times_s: Sequence[float]) -> None:
        self.count += len(times_s) - 1
        self.total_s += times_s[-1] - times_s[0]
        self.squares += math.dist(times_s[1:], times_s[:-1]) ** 2


class Hold(Struct):
    """The time held, live leases included, over the leases that ended.

    Ended leases alone would make it too short, since the long ones have not ended yet.
    """

    held_s: float = 0.0
    ended: float = 0.0
    live_s: float = 0.0
    """The part of `held_s` that was counted for leases that were live when last looked at."""

    @property
    def mean_s(self) -> float:
        return max(self.held_s / max(self.ended, 1.0), _LEAST_S)

    def add(self, ended: int, ended_s: float, live_s: float) -> None:
        kept = math.exp(-ended / _HOLD_LEASES)
        self.held_s = self.held_s * kept + max(ended_s + live_s - self.live_s, 0.0)
        self.ended = self.ended * kept + ended
        self.live_s = live_s
