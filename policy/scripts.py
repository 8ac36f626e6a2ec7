"""The stretches of time that a rehearsal plays: a slice of the steady policy, or a window."""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from policy.market import Market

SETTLING_HOLDS = 3.0
"""After this many mean holds, a fleet has all but forgotten how it started."""
_MOST_HOLDS = 6.0


class Spell(NamedTuple):
    """A stretch of time with one menu for each state and one arrival rate."""

    moment: float
    rate_per_s: float
    length_s: float
    left_s: float = math.inf
    """From the middle of the spell to the end of the window."""
    weight: float = 1.0
    """How many spells like it this one stands for."""
    end_s: float = 0.0
    """From the window's start."""


class Script(NamedTuple):
    """The spells of one run. An endless script goes on from where its last run stopped."""

    spells: list[Spell]
    endless: bool = False


def steady_script(market: Market, at_slice: int) -> Script:
    """A slice of the steady policy, weighted so that a run's revenue is that of a mean hold."""
    rate, vmis = market.rates_per_s[at_slice], len(market.delays_ms)
    holds = max(1.0, 20 / min(market.loads[at_slice], vmis))
    spell = Spell(at_slice, rate, holds * (market.mean_hold_s or 0.0), weight=1 / holds)
    return Script([spell], endless=True)


def window_script(market: Market, from_s: float, *, every_surge: bool = True) -> Script:
    """The rest of a window. One that lasts many holds is rehearsed in brief, and weighted up.

    With `every_surge`, each change of rate is played in full: truer, and slower.
    """
    window_s, hold_s = market.window_s or 0.0, market.mean_hold_s
    arrivals = market.arrivals_left(from_s)
    # The menu changes fastest at the end, so the spells grow shorter there.
    marks = [arrivals * step / 12 for step in range(11, 3, -1)]
    while marks[-1] > 0.2:
        marks.append(marks[-1] * 0.75)
    slices = np.linspace(0.0, window_s, len(market.rates_per_s) + 1)
    left = [market.arrivals_left(edge) for edge in slices[::-1]]
    edges = {from_s, window_s, *np.interp(marks, left, slices[::-1]).tolist()}
    edges.update(slices[:: math.ceil(len(slices) / 49)].tolist())
    spells = []
    for start, end in pairwise(sorted(edge for edge in edges if edge >= from_s)):
        before, after = market.arrivals_left(start), market.arrivals_left(end)
        rate, left_s = (before - after) / (end - start), window_s - (start + end) / 2
        spells.append(Spell((before + after) / 2, rate, end - start, left_s, end_s=end))
    if hold_s is not None:
        brevity = max(_MOST_HOLDS * hold_s / (window_s - from_s), 200 / arrivals)
        if brevity < 1:
            spells = list(_abridged(spells, brevity, hold_s, every_surge))
    return Script(spells)


def _abridged(
    spells: list[Spell], brevity: float, hold_s: float, every_surge: bool
) -> Iterator[Spell]:
    """Play the spells in brief, except while the fleet settles to a new rate."""
    settled_rate = settling_s = 0.0
    for spell in spells:
        rate = spell.rate_per_s
        if not settled_rate / 1.5 <= rate <= settled_rate * 1.5 and (
            every_surge or not settled_rate
        ):
            settled_rate, settling_s = rate, SETTLING_HOLDS * hold_s
        in_full_s = min(settling_s, spell.length_s)
        settling_s -= in_full_s
        rest_s = spell.length_s - in_full_s
        if in_full_s:
            yield spell._replace(length_s=in_full_s, end_s=spell.end_s - rest_s)
        if rest_s:
            yield spell._replace(length_s=rest_s * brevity, weight=1 / brevity)
