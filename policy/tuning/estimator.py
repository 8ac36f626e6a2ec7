"""Seeded estimates of what a menu earns, quick enough to tune with.

A menu gives every tier a rate of sale, so an estimator jumps from one sale or release to the next
and never draws a request that would be declined. Its cost does not grow with the arrival rate.
"""

import math
import random
from bisect import bisect_left
from typing import NamedTuple

import numpy as np

from policy.bounds import missed_shares
from policy.market import Market, Objective
from policy.menus.pricing import Stock
from policy.tuning.simulated_periods import SETTLING_HOLDS, Stretch, Timeline
from policy.units import Floats

_REMEMBERED_FLEET = 12
"""Up to this many VMIs, states recur often enough to remember their menus."""


def effort_for(market: Market) -> float:
    """The menus to work out so as to tell good shapes from poor ones.

    A small fleet has few states, and needs fewer.
    """
    return min(150.0 + 10 * len(market.delays_ms), 800.0)


class _Sales(NamedTuple):
    """What a menu sells, for each request that arrives."""

    tiers: list[int]
    chances: list[float]
    """Cumulative, over the tiers."""
    revenue: float
    credit: float
    """The part of the revenue that is credited ahead."""
    prices: Floats
    ahead: Floats
    """The part of each price that is credited ahead."""
    reached: Floats
    """The share of the requests that reach each tier's cutoff."""
    missed: Floats


class Estimator:
    """Plays a timeline against a stock, run after run. The same run number draws the same dice.

    Counting a price when it is paid would be noisy. So part of it is credited ahead, at the rate
    at which it is expected, and the rest while the lease lasts. Any split has the right mean, and
    1 / (1 + the sales expected in a lease) leaves a lone VMI's revenue with no noise at all.
    Where VMIs stand in for each other it is better to credit all ahead, so the result is the blend
    of the two that varied least.

    To measure QoE, each sale is counted as if its price were the mean QoE of that tier's buyers.
    """

    def __init__(
        self,
        market: Market,
        stock: Stock,
        timeline: Timeline,
        seed: int,
        measure: Objective,
        *,
        within_bounds: bool = False,
    ) -> None:
        """A forecast counts prices `within_bounds`. A search does not, so they change no choice."""
        self._within_bounds = within_bounds
        self._market = market
        self._measure = measure
        self._stock = stock
        self._timeline = timeline
        self._seed = seed
        self._missed = missed_shares(market)
        self._hold_s = market.mean_hold_s or math.inf
        self._leases: list[tuple[int, float]] = []
        self._owed = self._deferred = 0.0
        self._remembered: dict[tuple[Stretch, bytes], _Sales] = {}
        self._split: list[float] = []
        self._all_ahead: list[float] = []
        self.by_period = [0.0] * len(timeline.periods)
        """What was paid in each period, over all the runs."""
        self.effort = 0.0
        """The work so far, in menus. Budgets count this, since time is not repeatable."""
        if timeline.endless:
            warm_up = timeline.periods[0]._replace(length_s=SETTLING_HOLDS * self._hold_s)
            self._play(warm_up, random.Random(seed))
            self.effort = 0.0

    @property
    def runs(self) -> int:
        return len(self._split)

    def mean(self, runs: int | None = None) -> float:
        """The mean of the first runs, or of them all. It is not scaled."""
        split = np.array(self._split[:runs])
        gaps = np.array(self._all_ahead[:runs]) - split
        blend = 0.0
        # The two agree on average, unless leaps have credited sales from tiers that had run out.
        if len(split) >= 8 and abs(gaps.mean()) < 5 * gaps.std() / math.sqrt(len(gaps)):
            blend = min(max(-np.cov(split, gaps, bias=True)[0, 1] / gaps.var(), 0.0), 1.0)
        return float(split.mean() + blend * gaps.mean())

    def run_until(self, *, runs: int = 1, effort: float = 0.0) -> None:
        while self.runs < runs or self.effort < effort:
            self._run()

    def _run(self) -> None:
        dice = random.Random(f"{self._seed}/{self.runs}")
        revenue = all_ahead = 0.0
        for number, period in enumerate(self._timeline.periods):
            expected, credited, paid = self._play(period, dice)
            all_ahead += period.weight * expected
            revenue += period.weight * credited
            self.by_period[number] += period.weight * paid
        if not self._timeline.endless:
            revenue += self._owed
            for index, _ in self._leases:
                self._stock.give_back(index)
            self._leases, self._owed = [], 0.0
        self._split.append(revenue)
        self._all_ahead.append(all_ahead)

    def _play(self, period: Stretch, dice: random.Random) -> tuple[float, float, float]:
        """The revenue: all credited ahead, the rest over each lease, and the rest at each sale."""
        left_s = period.length_s
        expected = ahead = during = 0.0
        self._deferred = 0.0
        while left_s > 0:
            sales, owed = self._sales(period), self._owed
            step_s = self._leap(sales, period.rate_per_s * sales.chances[-1], left_s, dice)
            left_s -= step_s
            expected += period.rate_per_s * sales.revenue * step_s
            ahead += period.rate_per_s * sales.credit * step_s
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
        for _ in range(max(events, 1)):
            step_s += dice.expovariate(rate) if rate > 0 else math.inf
            if step_s >= left_s:
                return left_s
            self.effort += 0.05
            draw = (1.0 - dice.random()) * rate
            if draw > sale_rate:
                self._release(int(dice.random() * len(leases)))
            else:
                self._sell(sales, draw / sale_rate * sales.chances[-1])
        return step_s

    def _sell(self, sales: _Sales, draw: float) -> None:
        free_vmis = self._stock.free_vmis
        rank = bisect_left(sales.chances, draw)
        credited = sales.ahead.item(rank)
        more_urgent = sales.reached.item(rank) - (sales.chances[rank] - draw)
        # If the leap has emptied the buyer's tier, it takes the next one that is fast enough.
        while not free_vmis.counts.item(sales.tiers[rank]):
            rank += 1
            if rank == len(sales.tiers) or sales.missed.item(rank) >= more_urgent:
                return
        index = free_vmis.heads.item(sales.tiers[rank])
        self._stock.take(index)
        deferred = sales.prices.item(rank) - credited
        self._leases.append((index, deferred))
        self._owed += deferred
        self._deferred += deferred

    def _release(self, at: int) -> None:
        leases = self._leases
        leases[at], leases[-1] = leases[-1], leases[at]
        index, owed = leases.pop()
        self._stock.give_back(index)
        self._owed -= owed

    def _sales(self, period: Stretch) -> _Sales:
        free = self._stock.free_vmis.free
        if len(free) > _REMEMBERED_FLEET:
            return self._work_out_sales(period)
        key = (period, bytes(free))
        if key not in self._remembered:
            self._remembered[key] = self._work_out_sales(period)
        return self._remembered[key]

    def _work_out_sales(self, period: Stretch) -> _Sales:
        tiers, heads, cutoffs, prices = self._stock.posted(period.moment)
        if not len(tiers):
            return _Sales([], [0.0], 0.0, 0.0, prices, prices, cutoffs, cutoffs)
        self.effort += 1
        reached = self._market.demand.share_from(cutoffs)
        missed = self._missed[heads]
        elsewhere = missed.copy()
        np.maximum(elsewhere[1:], reached[:-1], out=elsewhere[1:])
        chances = np.maximum(reached - elsewhere, 0.0)
        if self._measure == "qoe":
            above = self._market.surplus.urgency_above
            urgencies = (above(elsewhere + chances) - above(elsewhere)) / np.maximum(
                chances, 1e-300
            )
            prices = self._market.qualities[heads] * urgencies
        elif self._within_bounds:
            market = self._market
            prices = prices.clip(
                market.floor / market.price_scale, market.ceiling / market.price_scale
            )
        ahead = prices / (1 + chances * (period.rate_per_s * min(self._hold_s, period.left_s)))
        return _Sales(
            tiers.tolist(),
            np.add.accumulate(chances).tolist(),
            float(chances.dot(prices)),
            float(chances.dot(ahead)),
            prices,
            ahead,
            reached,
            missed,
        )
