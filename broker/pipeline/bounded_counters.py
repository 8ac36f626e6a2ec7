"""Ways to count whose size no client can grow."""

import time
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable

BUCKETS_S = (
    *(0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.02, 0.05),
    *(0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0),
)
UNLISTED = "(unlisted)"
"""Stands for every name that the fleet does not list. No zone or service can be called so."""

_THROTTLE_S = 10.0


class NamedCounts:
    """Counts by zone or by service. Only the names that the fleet lists have their own."""

    def __init__(self) -> None:
        self._listed: set[str] = set()
        self._counts: dict[str, defaultdict[str, int]] = {UNLISTED: defaultdict(int)}

    def follow(self, listed: set[str]) -> None:
        if listed is not self._listed:
            self._listed = listed
            self._counts = {name: self.of(name) for name in (*listed, UNLISTED)}

    def add(self, name: str, kind: str) -> None:
        self._counts[name if name in self._listed else UNLISTED][kind] += 1

    def of(self, name: str) -> defaultdict[str, int]:
        return self._counts.get(name, defaultdict(int))


class Histogram:
    def __init__(self) -> None:
        self.counts = [0] * (len(BUCKETS_S) + 1)
        self.sum_s = 0.0

    def observe(self, seconds: float) -> None:
        self.counts[bisect_left(BUCKETS_S, seconds)] += 1
        self.sum_s += seconds


class LogThrottle:
    """Logs at most so many of one event in ten seconds, since clients can cause any number."""

    def __init__(self, write: Callable[..., object], event: str, *, most: int) -> None:
        self._write, self._event, self._most = write, event, most
        self._count, self._since = 0, float("-inf")

    def log(self, **fields: object) -> None:
        now = time.monotonic()
        if now - self._since > _THROTTLE_S:
            if self._count > self._most:
                fields["others_not_logged"] = self._count - self._most
            self._count, self._since = 0, now
        self._count += 1
        if self._count <= self._most:
            self._write(self._event, **{k: v for k, v in fields.items() if v is not None})
