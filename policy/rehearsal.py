"""Seeded estimates of what a menu earns, quick enough to tune with.

A menu gives every tier a rate of sale, so a rehearsal jumps from one sale or release to the next
and never draws a request that would be declined. Its cost does not grow with the arrival rate.
"""

import math
import random
from bisect import bisect_left
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from policy.bounds import missed_shares
from policy.market import Market
from policy.stock import Stock
from policy.units import Floats

_WARM_UP_HOLDS = 3.0
_MOST_HOLDS = 8.0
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
    """How many spells like it this one stands for. A warm-up stands for none."""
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


def window_script(market: Market, from_s: float) -> Script:
    """The rest of a window. One that lasts many holds is rehearsed in brief, and weighted up."""
    window_s, hold_s = market.window_s or 0.0, market.mean_hold_s
    arrivals = market.arrivals_left(from_s)
    marks = [arrivals * step / 12 for step in range(11, 3, -1)]
    while marks[-1] > 0.2:
        marks.append(marks[-1] * 0.75)
    slices = np.linspace(0.0, window_s, len(market.rates_per_s) + 1)
    left = [market.arrivals_left(edge) for edge in slices[::-1]]
    edges = {from_s, window_s, *np.interp(marks, left, slices[::-1]).tolist()}
    edges.update(slices[:: math.ceil(len(slices) / 49)].tolist())
    brevity = 1.0
    if hold_s is not None:
        span_s = max(_MOST_HOLDS * hold_s, 200 * (window_s - from_s) / arrivals)
        brevity = min(span_s / (window_s - from_s), 1.0)
    spells = []
    for start, end in pairwise(sorted(edge for edge in edges if edge >= from_s)):
        before, after = market.arrivals_left(start), market.arrivals_left(end)
        rate, length_s = (before - after) / (end - start), (end - start) * brevity
        left_s = window_s - (start + end) / 2
        spells.append(Spell((before + after) / 2, rate, length_s, left_s, 1 / brevity, end))
    if hold_s is not None and brevity < 1:
        warm_up = spells[0]._replace(length_s=_WARM_UP_HOLDS * hold_s, weight=0.0, end_s=from_s)
        spells.insert(0, warm_up)
    return Script(spells)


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
        self._missed = missed_shares(market)[stock.shelf.starts]
        self._hold_s = market.mean_hold_s or math.inf
        # A large fleet barely changes with one sale, so many are drawn from each menu.
        self._leap = max(1, len(market.delays_ms) // 80)
        self._leases: list[tuple[int, float]] = []
        self._owed = 0.0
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
        stock, shelf, leases = self._stock, self._stock.shelf, self._leases
        left_s = spell.length_s
        expected = ahead = during = deferred = 0.0
        while left_s > 0:
            sales = self._sales(spell)
            sale_rate = spell.rate_per_s * sales.chances[-1]
            rate = sale_rate + len(leases) / self._hold_s
            # A leap must stay small beside the leases, and beside a stock that is running out.
            leap = min(self._leap, 1 + len(leases) // 8)
            if self._hold_s == math.inf:
                leap = min(leap, 1 + (len(shelf.free) - len(leases)) // 8)
            step_s, events = 0.0, 0
            while events < leap and step_s < left_s:
                step_s += dice.expovariate(rate) if rate > 0 else math.inf
                events += step_s < left_s
            step_s = min(step_s, left_s)
            left_s -= step_s
            expected += spell.rate_per_s * sales.revenue * step_s
            ahead += spell.rate_per_s * sales.credit * step_s
            during += self._owed / self._hold_s * step_s
            for _ in range(events):
                draw = (1.0 - dice.random()) * rate
                if draw <= sale_rate:
                    rank = bisect_left(sales.chances, draw / sale_rate * sales.chances[-1])
                    index = shelf.heads[sales.tiers[rank]]
                    if index < len(shelf.free):
                        stock.take(index)
                        leases.append((index, sales.deferred[rank]))
                        self._owed += sales.deferred[rank]
                        deferred += sales.deferred[rank]
                elif leases:
                    ended = int(dice.random() * len(leases))
                    leases[ended], leases[-1] = leases[-1], leases[ended]
                    index, owed = leases.pop()
                    stock.give_back(index)
                    self._owed -= owed
            self.effort += 0.1 + 0.05 * events
        return expected, ahead + during, ahead + deferred

    def _sales(self, spell: Spell) -> _Sales:
        free = self._stock.shelf.free
        if len(free) > _REMEMBERED_FLEET:
            return self._work_out_sales(spell)
        key = (spell, bytes(free))
        if key not in self._remembered:
            self._remembered[key] = self._work_out_sales(spell)
        return self._remembered[key]

    def _work_out_sales(self, spell: Spell) -> _Sales:
        tiers, _, cutoffs, prices = self._stock.posted(spell.moment)
        if not len(tiers):
            return _Sales([], [0.0], 0.0, 0.0, [])
        self.effort += 1
        reached = self._market.demand.share_from(cutoffs)
        elsewhere: Floats = self._missed[tiers]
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
