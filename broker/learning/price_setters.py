"""The urgent few who set the prices, and whether they still come once the prices are theirs.

A gateway could ask urgently while VMIs are cheap, and stay away once the plan holds them back for
it. It would refuse no offer. So the requests that a plan counts on, and that do not come, are put
down to it as offers refused.
"""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate
from operator import attrgetter

from broker.learning.observations import HeardRequest, by_gateway

_FEW_SHARE, _FEW = 1 / 64, 16
"""The absence of fewer requests than this would go unnoticed for a sample's whole length."""
_MOST_APART = 4.0
"""So few count as at most this many times as urgent as the next. A smooth tail stays within it."""
_LEAST_PART = 0.1
"""Of the sample's worth. Shutting the others out takes about a third, which two may share."""
_MISSED = 3.0
"""Chance leaves out three requests that were due once in twenty times."""


def least_deadline_ms(ordered_ms: Sequence[float]) -> float:
    """No request of this sample is planned for as more urgent."""
    return ordered_ms[min(int(len(ordered_ms) * _FEW_SHARE), _FEW)] / _MOST_APART


@dataclass
class _Setter:
    typical: HeardRequest
    longest_ms: float
    share: float
    owed: float = 0.0


class PriceSetters:
    def __init__(
        self, sample: Sequence[HeardRequest] = (), ordered_ms: Sequence[float] = ()
    ) -> None:
        """The urgent are those who make up the first half of the sample's worth."""
        self._setters: list[_Setter] = []
        if not sample:
            return
        least_ms = least_deadline_ms(ordered_ms)
        worths = list(accumulate([1 / (ms if ms > least_ms else least_ms) for ms in ordered_ms]))
        urgent_ms = ordered_ms[bisect_left(worths, worths[-1] / 2)]
        urgent = by_gateway([each for each in sample if each.deadline_ms <= urgent_ms])
        for gateway, its in urgent.items():
            worth = sum([1 / max(each.deadline_ms, least_ms) for each in its])
            if gateway and worth >= _LEAST_PART * worths[-1]:
                # A few that are far more urgent than the rest of its own are what to watch.
                most_ms = _MOST_APART * len(its) / worth
                its = sorted(
                    (each for each in its if each.deadline_ms <= most_ms),
                    key=attrgetter("deadline_ms"),
                )
                setter = _Setter(its[len(its) // 2], its[-1].deadline_ms, len(its) / len(sample))
                self._setters.append(setter)

    def missing(self, block: Sequence[HeardRequest]) -> Iterator[tuple[HeardRequest, float]]:
        """For each gateway that has stayed away, a request like its own, and how many were due."""
        for setter in self._setters:
            gateway, longest_ms = setter.typical.gateway, setter.longest_ms
            came = [each.deadline_ms <= longest_ms for each in block if each.gateway == gateway]
            # Half of what was due is enough, so that chance adds up to nothing.
            setter.owed = max(setter.owed + setter.share * len(block) - 2 * sum(came), 0.0)
            if setter.owed >= _MISSED:
                yield setter.typical, setter.owed
                setter.owed = 0.0
