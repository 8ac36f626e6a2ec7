"""How often requests come, and how long their leases last."""

import math
from collections.abc import Sequence
from operator import sub

from msgspec import Struct

_RATE_HOLDS = 5.0
"""A fleet forgets its past within a few holds, so an older rate says nothing of its state."""
_LONG_REQUESTS, _SHORT_REQUESTS = 400.0, 60.0
"""A rate from so many is good to 5%, and to 13%."""
_NEW_RATE = 1.6
"""Over three times the short memory's chance error."""
_PAUSE_HOLDS = 3.0
"""After so many mean holds with no request, 95% of the leases have ended."""
_PAUSE_GAPS = 30.0
"""Random arrivals leave a gap of this many mean gaps once in 10^13 times."""
_HOLD_LEASES = 1000.0
"""Real holds have long tails. Where their CV is 6, a mean of this many is good to a fifth."""
_CAUTION = 24.0
"""The most that is added to a hold whose tail is unseen, as a multiple of it. In real logs of jobs,
the first leases to end are tens of times shorter than the mean, and a VMI that is sold too cheaply
is gone for days. A load that is too high costs only the requests until the next estimate."""
_YOUNG_TURNS = 50.0
"""Once so many leases have ended for each that is live, the old ones are no tail coming into view.
They are applications that keep their VMIs, and the mean has their time already."""
_LEAST_S = 1e-3
"""No shorter span or hold can be told from none, since a batch has one time."""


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
    busy_s: float = 0.0
    """Since the last pause."""

    @property
    def requests(self) -> float:
        return self.long.requests

    @property
    def per_s(self) -> float:
        return self.long.per_s

    def add(self, requests: float, times_s: Sequence[float], mean_hold_s: float) -> None:
        """`times_s` has the end of the last block, and then the times of some of the requests."""
        span_s = self._without_pauses(times_s, mean_hold_s)
        holds = span_s / mean_hold_s
        self.long = self.long.plus(requests, span_s, holds, _LONG_REQUESTS)
        self.short = self.short.plus(requests, span_s, holds, _SHORT_REQUESTS)
        if not 1 / _NEW_RATE < self.short.per_s / self.long.per_s < _NEW_RATE:
            self.long = self.short

    def pause_s(self, mean_hold_s: float) -> float:
        """A longer silence is no part of the rate: the fleet is empty, and no price is asked."""
        return max(_PAUSE_HOLDS * mean_hold_s, _PAUSE_GAPS / self.per_s if self.requests else 0.0)

    def _without_pauses(self, times_s: Sequence[float], mean_hold_s: float) -> float:
        span_s, pause_s = times_s[-1] - times_s[0], self.pause_s(mean_hold_s)
        if span_s <= pause_s:
            self.busy_s += span_s
            return span_s
        gaps_s = list(map(sub, times_s[1:], times_s))
        if len(gaps_s) > 3:
            # Where most gaps are long, the rate has fallen.
            pause_s = max(pause_s, _PAUSE_GAPS * sorted(gaps_s)[len(gaps_s) // 2])
        span_s = 0.0
        for gap_s in gaps_s:
            # A burst loads the fleet for a hold, however quickly it came.
            counted_s = gap_s if gap_s <= pause_s else max(mean_hold_s - self.busy_s, 0.0)
            self.busy_s = self.busy_s + gap_s if gap_s <= pause_s else 0.0
            span_s += counted_s
        return span_s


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
    ever_ended: float = 0.0
    """These two do not fade."""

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
        young = min(_YOUNG_TURNS * self.live / max(self.ever_ended, 1.0), 1.0)
        return self.mean_s * (1 + _CAUTION * age * (unfinished * young) ** 4)

    def add(self, ended: float, ended_s: float, live: int, live_s: float) -> None:
        kept = math.exp(-ended / _HOLD_LEASES)
        more_s = max(ended_s + live_s - self.live_s, 0.0)
        self.held_s = self.held_s * kept + more_s
        self.ever_held_s += more_s
        self.ever_ended += ended
        self.ended = self.ended * kept + ended
        self.live, self.live_s = live, live_s
