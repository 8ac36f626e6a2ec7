"""Seeded estimates of what a menu earns, quick enough to tune with.

A menu gives every tier a rate of sale, so a rehearsal jumps from one sale or release to the next
and never draws a request that would be declined. Its cost does not grow with the arrival rate.
"""

import math
import random
from bisect import bisect_left
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from policy.bounds import missed_shares
from policy.market import Market
from policy.stock import Stock
from policy.units import Floats

_WARM_UP_HOLDS = 3.0
_MOST_HOLDS = 6.0
_LEAST_CUT_LEAP = 16
_REMEMBERED_FLEET = 12
"""Up to this many VMIs, states recur often enough to remember their menus."""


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
            settled_rate, settling_s = rate, _WARM_UP_HOLDS * hold_s
        in_full_s = min(settling_s, spell.length_s)
        settling_s -= in_full_s
        rest_s = spell.length_s - in_full_s
        if in_full_s:
            yield spell._replace(length_s=in_full_s, end_s=spell.end_s - rest_s)
        if rest_s:
            yield spell._replace(length_s=rest_s * brevity, weight=1 / brevity)


def effort_for(market: Market) -> float:
    """The work that tells good menus from poor ones. A small fleet is given less time."""
    return min(150.0 + 10 * len(market.delays_ms), 800.0)


class _Sales(NamedTuple):
    """What a menu sells, for each request that arrives."""

    tiers: list[int]
    chances: list[float]
    """Cumulative, over the tiers."""
    revenue: float
    credit: float
    """The part of the revenue that is credited ahead."""
    deferred: list[float]


class Rehearsal:
    """Plays a script against a stock, run after run. The same run number draws the same dice.

    Counting a price when it is paid would be noisy. So part of it is credited ahead, at the rate
    at which it is expected, and the rest while the lease lasts. Any split has the right mean, and
    1 / (1 + the sales expected in a lease) leaves a lone VMI's revenue with no noise at all.
    Where VMIs stand in for each other it is better to credit all ahead, so the result is the blend
    of the two that varied least.
    """

    def __init__(self, market: Market, stock: Stock, script: Script, seed: int) -> None:
        self._market = market
        self._stock = stock
        self._script = script
        self._seed = seed
        self._missed = missed_shares(market)
        self._hold_s = market.mean_hold_s or math.inf
        self._leases: list[tuple[int, float]] = []
        self._owed = self._deferred = 0.0
        self._remembered: dict[tuple[Spell, bytes], _Sales] = {}
        self._split: list[float] = []
        self._all_ahead: list[float] = []
        self.by_spell = [0.0] * len(script.spells)
        """What was paid in each spell, over all the runs."""
        self.effort = 0.0
        """The work so far, in menus. Budgets count this, since time is not repeatable."""
        if script.endless:
            warm_up = script.spells[0]._replace(length_s=_WARM_UP_HOLDS * self._hold_s)
            self._play(warm_up, random.Random(seed))
            self.effort = 0.0

    @property
    def runs(self) -> int:
        return len(self._split)

    def revenue(self, runs: int | None = None) -> float:
        """The mean of the first runs, or of them all. It is not scaled."""
        split = np.array(self._split[:runs])
        gaps = np.array(self._all_ahead[:runs]) - split
        blend = 0.0
        if len(split) >= 8 and gaps.var() > 0:
            blend = min(max(-np.cov(split, gaps, bias=True)[0, 1] / gaps.var(), 0.0), 1.0)
        return float(split.mean() + blend * gaps.mean())

    def run_until(self, *, runs: int = 1, effort: float = 0.0) -> None:
        while self.runs < runs or self.effort < effort:
            self._run()

    def _run(self) -> None:
        dice = random.Random(f"{self._seed}/{self.runs}")
        revenue = all_ahead = 0.0
        for number, spell in enumerate(self._script.spells):
            expected, credited, paid = self._play(spell, dice)
            all_ahead += spell.weight * expected
            revenue += spell.weight * credited
            self.by_spell[number] += spell.weight * paid
        if not self._script.endless:
            revenue += self._owed
            for index, _ in self._leases:
                self._stock.give_back(index)
            self._leases, self._owed = [], 0.0
        self._split.append(revenue)
        self._all_ahead.append(all_ahead)

    def _play(self, spell: Spell, dice: random.Random) -> tuple[float, float, float]:
        """The revenue: all credited ahead, the rest over each lease, and the rest at each sale."""
        left_s = spell.length_s
        expected = ahead = during = 0.0
        self._deferred = 0.0
        while left_s > 0:
            sales, owed = self._sales(spell), self._owed
            step_s = self._leap(sales, spell.rate_per_s * sales.chances[-1], left_s, dice)
            left_s -= step_s
            expected += spell.rate_per_s * sales.revenue * step_s
            ahead += spell.rate_per_s * sales.credit * step_s
            during += owed / self._hold_s * step_s
        return expected, ahead + during, ahead + self._deferred

    def _leap(self, sales: _Sales, sale_rate: float, left_s: float, dice: random.Random) -> float:
        """Play the next sales and releases from one menu, and say how long they took."""
        leases, vmis = self._leases, len(self._missed)
        rate = sale_rate + len(leases) / self._hold_s
        # A large fleet barely changes with one sale, so a leap can hold many. It must stay small
        # beside the leases, and beside a stock that is running out.
        events = min(vmis // 80, len(leases) // 8)
        if self._hold_s == math.inf:
            events = min(events, (vmis - len(leases)) // 8)
        self.effort += 0.1
        step_s = 0.0
        for played in range(max(events, 1)):
            step_s += dice.expovariate(rate) if rate > 0 else math.inf
            if step_s >= left_s:
                return left_s
            self.effort += 0.05
            draw = (1.0 - dice.random()) * rate
            if draw > sale_rate:
                self._release(int(dice.random() * len(leases)))
            elif self._sell(sales, draw / sale_rate) and played >= _LEAST_CUT_LEAP:
                break
        return step_s

    def _sell(self, sales: _Sales, draw: float) -> bool:
        """Sell from the tier drawn. True if that leaves many of the buyers to go elsewhere."""
        shelf, chances = self._stock.shelf, sales.chances
        rank = bisect_left(chances, draw * chances[-1])
        free = shelf.counts.item(sales.tiers[rank])
        if free:
            index = shelf.heads.item(sales.tiers[rank])
            self._stock.take(index)
            self._leases.append((index, sales.deferred[rank]))
            self._owed += sales.deferred[rank]
            self._deferred += sales.deferred[rank]
        return free <= 1 and chances[rank] - (rank and chances[rank - 1]) > 0.15 * chances[-1]

    def _release(self, at: int) -> None:
        leases = self._leases
        leases[at], leases[-1] = leases[-1], leases[at]
        index, owed = leases.pop()
        self._stock.give_back(index)
        self._owed -= owed

    def _sales(self, spell: Spell) -> _Sales:
        free = self._stock.shelf.free
        if len(free) > _REMEMBERED_FLEET:
            return self._work_out_sales(spell)
        key = (spell, bytes(free))
        if key not in self._remembered:
            self._remembered[key] = self._work_out_sales(spell)
        return self._remembered[key]

    def _work_out_sales(self, spell: Spell) -> _Sales:
        tiers, heads, cutoffs, prices = self._stock.posted(spell.moment)
        if not len(tiers):
            return _Sales([], [0.0], 0.0, 0.0, [])
        self.effort += 1
        reached = self._market.demand.share_from(cutoffs)
        elsewhere: Floats = self._missed[heads]
        np.maximum(elsewhere[1:], reached[:-1], out=elsewhere[1:])
        chances = np.maximum(reached - elsewhere, 0.0)
        ahead = prices / (1 + chances * (spell.rate_per_s * min(self._hold_s, spell.left_s)))
        return _Sales(
            tiers.tolist(),
            np.add.accumulate(chances).tolist(),
            float(chances.dot(prices)),
            float(chances.dot(ahead)),
            (prices - ahead).tolist(),
        )
