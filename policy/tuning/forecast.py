"""The revenue or QoE that a menu is expected to have given by any time."""

import math
from bisect import bisect_right
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from policy.bounds import fluid_qoe
from policy.market import Objective
from policy.menus.hard_cutoffs import Shape
from policy.menus.market_tables import Tables
from policy.tuning.estimator import Estimator, effort_for
from policy.tuning.search import UNCAPPED
from policy.tuning.simulated_periods import Timeline, steady_timeline, window_timeline

HOUR_S = 3600.0
_SEED = 2
"""Not the search's seed, so that the winner's luck there does not flatter its estimate."""
_MOST_LOADS, _MOST_LOADS_IN_BRIEF = 4, 2
"""Of a profile, to simulate. Revenue is so smooth a share of its bound that a few tell the rest."""
_BRIEF_ROUND = 25.0
"""A sixth of the smallest fleet's effort, which keeps a quick plan to some milliseconds."""


class Forecast(NamedTuple):
    """Unscaled revenue or QoE from a window's start to some times, the last being its end."""

    times_s: list[float]
    earned: list[float]

    def times(self, factor: float) -> "Forecast":
        return Forecast(self.times_s, [each * factor for each in self.earned])

    def earned_by(self, time_s: float) -> float:
        """Every window is taken to earn as the first does."""
        times_s, earned = self
        windows, elapsed_s = divmod(time_s, times_s[-1])
        at = min(bisect_right(times_s, elapsed_s), len(times_s) - 1)
        share = (elapsed_s - times_s[at - 1]) / (times_s[at] - times_s[at - 1])
        return windows * earned[-1] + earned[at - 1] + share * (earned[at] - earned[at - 1])


class Forecaster:
    """Works out a menu's revenue or QoE: from the tables where they hold it, or by simulation.

    A `brief` one simulates little, and may be several percent out.
    """

    def __init__(
        self, tables: Tables, shape: Shape | None, measure: Objective, *, brief: bool = False
    ) -> None:
        self._tables = tables
        self._market = tables.market
        self._shape = shape
        self._measure = measure
        self._brief = brief
        market = tables.market
        self._bounded = measure == "revenue" and (market.floor, market.ceiling) != (0, math.inf)
        self._in_tables = (
            shape in (None, UNCAPPED) and measure == market.objective and not self._bounded
        )
        self.simulated = False
        """Whether any figure so far has needed a simulation."""

    def forecast(self) -> Forecast:
        return self._window() if self._market.policy == "window" else self._steady()

    def rest_of_window(self, elapsed_s: float) -> float:
        """From every VMI free, this far into a window."""
        if self._in_tables:
            return self._tables.window_value(elapsed_s)
        if self._market.arrivals_left(elapsed_s) <= 0:
            return 0.0
        return self._simulate(window_timeline(self._market, elapsed_s), 8).mean()

    def _window(self) -> Forecast:
        market = self._market
        if market.arrivals_left(0.0) <= 0:
            return Forecast([0.0, market.window_s or 0.0], [0.0, 0.0])
        exact = self._in_tables and market.mean_hold_s is None
        timeline = window_timeline(market, 0.0, every_surge=not self._brief)
        estimator = self._simulate(timeline, 2 if exact else 8)
        total = self._tables.window_value(0.0) if exact else estimator.mean()
        scale = total / (sum(estimator.by_period) or 1.0)
        paid = zip(timeline.periods, accumulate(estimator.by_period), strict=True)
        knots = {0.0: 0.0} | {period.end_s: so_far * scale for period, so_far in paid}
        return Forecast(list(knots), list(knots.values()))

    def _steady(self) -> Forecast:
        market = self._market
        slices = range(len(market.loads))
        if self._in_tables:
            per_hold = [self._tables.steady_value(at) for at in slices]
        else:
            per_hold = self._simulated_slices()
        slice_s = market.slice_s if market.window_s else HOUR_S
        holds = slice_s / (market.mean_hold_s or 0.0)
        earned = accumulate((each * holds for each in per_hold), initial=0.0)
        return Forecast([at * slice_s for at in range(len(slices) + 1)], list(earned))

    def _simulated_slices(self) -> list[float]:
        """For a mean hold. A few loads are simulated, and the rest follow their fluid bound."""
        market = self._market
        bounds = {load: fluid_qoe(market, load) for load in set(market.loads)}
        loads = sorted(load for load, bound in bounds.items() if bound > 0)
        if not loads:
            return [0.0] * len(market.loads)
        most = _MOST_LOADS_IN_BRIEF if self._brief else _MOST_LOADS
        if len(loads) > most:
            spread = np.searchsorted(loads[:-1], np.geomspace(loads[0], loads[-1], most))
            loads = sorted({loads[at] for at in spread})
        timelines = (steady_timeline(market, market.loads.index(load)) for load in loads)
        means = [self._simulate(timeline, 8 / len(loads)).mean() for timeline in timelines]
        shares = [mean / bounds[load] for mean, load in zip(means, loads, strict=True)]
        return [
            bounds[load] and bounds[load] * float(np.interp(np.log(load), np.log(loads), shares))
            for load in market.loads
        ]

    def _simulate(self, timeline: Timeline, rounds: float) -> Estimator:
        self.simulated = True
        stock = self._tables.stock(self._shape, rough=True)
        estimator = Estimator(
            self._market, stock, timeline, _SEED, self._measure, within_bounds=self._bounded
        )
        a_round = _BRIEF_ROUND if self._brief else effort_for(self._market)
        estimator.run_until(effort=rounds * a_round)
        return estimator
