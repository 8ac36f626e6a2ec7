"""The stretches of time that an estimator plays: a slice of the steady policy, or a window."""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from policy.market import Market

SETTLING_HOLDS = 3.0
"""After this many mean holds, a fleet has all but forgotten how it started."""
_MOST_HOLDS = 6.0
"""Of a long window, to play. Twice the settling time shows how it goes on."""


class Stretch(NamedTuple):
    """A stretch of time with one menu for each state and one arrival rate."""

    moment: float
    rate_per_s: float
    length_s: float
    left_s: float = math.inf
    """From the middle of the period to the end of the window."""
    weight: float = 1.0
    """How many periods like it this one stands for."""
    end_s: float = 0.0
    """From the window's start."""


class Timeline(NamedTuple):
    """The periods of one run. An endless timeline goes on from where its last run stopped."""

    periods: list[Stretch]
    endless: bool = False


def steady_timeline(market: Market, at_slice: int) -> Timeline:
    """A slice of the steady policy, weighted so that a run's revenue is that of a mean hold."""
    rate, vmis = market.rates_per_s[at_slice], len(market.delays_ms)
    holds = max(1.0, 20 / min(market.loads[at_slice], vmis))
    period = Stretch(at_slice, rate, holds * (market.mean_hold_s or 0.0), weight=1 / holds)
    return Timeline([period], endless=True)


def window_timeline(market: Market, from_s: float, *, every_surge: bool = True) -> Timeline:
    """The rest of a window. One that lasts many holds is simulated in brief, and weighted up.

    With `every_surge`, each change of rate is played in full: truer, and slower.
    """
    window_s, hold_s = market.window_s or 0.0, market.mean_hold_s
    arrivals = market.arrivals_left(from_s)
    # The menu changes fastest at the end, so the periods grow shorter there.
    marks = [arrivals * step / 12 for step in range(11, 3, -1)]
    while marks[-1] > 0.2:
        marks.append(marks[-1] * 0.75)
    slices = np.linspace(0.0, window_s, len(market.rates_per_s) + 1)
    left = [market.arrivals_left(edge) for edge in slices[::-1]]
    edges = {from_s, window_s, *np.interp(marks, left, slices[::-1]).tolist()}
    edges.update(slices[:: math.ceil(len(slices) / 49)].tolist())
    periods = []
    for start, end in pairwise(sorted(edge for edge in edges if edge >= from_s)):
        before, after = market.arrivals_left(start), market.arrivals_left(end)
        rate, left_s = (before - after) / (end - start), window_s - (start + end) / 2
        periods.append(Stretch((before + after) / 2, rate, end - start, left_s, end_s=end))
    if hold_s is not None:
        brevity = max(_MOST_HOLDS * hold_s / (window_s - from_s), 200 / arrivals)
        if brevity < 1:
            periods = list(_abridged(periods, brevity, hold_s, every_surge))
    return Timeline(periods)


def _abridged(
    periods: list[Stretch], brevity: float, hold_s: float, every_surge: bool
) -> Iterator[Stretch]:
    """Play the periods in brief, except while the fleet settles to a new rate."""
    settled_rate = settling_s = 0.0
    for period in periods:
        rate = period.rate_per_s
        if not settled_rate / 1.5 <= rate <= settled_rate * 1.5 and (
            every_surge or not settled_rate
        ):
            settled_rate, settling_s = rate, SETTLING_HOLDS * hold_s
        in_full_s = min(settling_s, period.length_s)
        settling_s -= in_full_s
        rest_s = period.length_s - in_full_s
        if in_full_s:
            yield period._replace(length_s=in_full_s, end_s=period.end_s - rest_s)
        if rest_s:
            yield period._replace(length_s=rest_s * brevity, weight=1 / brevity)
