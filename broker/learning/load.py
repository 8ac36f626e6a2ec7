"""How often requests come, and how long their leases last."""

import math
from collections.abc import Sequence

from msgspec import Struct

_RATE_HOLDS = 5.0
_LONG_REQUESTS, _SHORT_REQUESTS = 400.0, 60.0
_NEW_RATE = 1.6
_HOLD_LEASES = 1000.0
_CAUTION = 24.0
_LEAST_S = 1e-3


class FadingCount(Struct, frozen=True):
    requests: float = 0.0
    span_s: float = 0.0

    @property
    def per_s(self) -> float:
        return max(self.requests, 1.0) / max(self.span_s, _LEAST_S)

    def plus(self, requests: float, span_s: float, holds: float, memory: float) -> "FadingCount":
        """They fade over a few mean holds or `memory` requests, whichever is longer."""
        expected = self.per_s * span_s if self.span_s > _LEAST_S else 0.0
        kept = math.exp(-min(holds / _RATE_HOLDS, max(requests, expected) / memory))
        return FadingCount(self.requests * kept + requests, self.span_s * kept + span_s)


class Rate(Struct):
    """A long memory, which gives way to a short one when the two are far apart."""

    long: FadingCount = FadingCount()
    short: FadingCount = FadingCount()

    @property
    def requests(self) -> float:
        return self.long.requests

    @property
    def per_s(self) -> float:
        return self.long.per_s

    def add(self, requests: float, span_s: float, mean_hold_s: float) -> None:
        holds = span_s / mean_hold_s
        self.long = self.long.plus(requests, span_s, holds, _LONG_REQUESTS)
        self.short = self.short.plus(requests, span_s, holds, _SHORT_REQUESTS)
        if not 1 / _NEW_RATE < self.short.per_s / self.long.per_s < _NEW_RATE:
            self.long = self.short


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
    live: int = 0
    live_s: float = 0.0
    """The time held by the leases that were live when last looked at."""
    ever_held_s: float = 0.0
    """Unlike `held_s`, it does not fade."""

    @property
    def mean_s(self) -> float:
        return max(self.held_s / max(self.ended, 1.0), _LEAST_S)

    @property
    def planned_s(self) -> float:
        """The mean, raised while a long tail is still coming into view.

        The signs are that live leases are old beside the mean, and account for most of the time
        ever held. A load that is set too low then sells the fleet cheaply for a long time.
        """
        if not self.live or not self.ever_held_s:
            return self.mean_s
        age = min(max(self.live_s / self.live / self.mean_s - 0.5, 0.0), 1.0)
        unfinished = min(self.live_s / self.ever_held_s, 1.0)
        return self.mean_s * (1 + _CAUTION * age * unfinished**4)

    def add(self, ended: int, ended_s: float, live: int, live_s: float) -> None:
        kept = math.exp(-ended / _HOLD_LEASES)
        more_s = max(ended_s + live_s - self.live_s, 0.0)
        self.held_s = self.held_s * kept + more_s
        self.ever_held_s += more_s
        self.ended = self.ended * kept + ended
        self.live, self.live_s = live, live_s
