"""The revenue that a menu is expected to have earned by any time."""

from bisect import bisect_right
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from policy.bounds import fluid_qoe
from policy.menus.hard_cutoffs import Shape
from policy.menus.market_tables import Tables
from policy.tuning.estimator import Estimator, effort_for
from policy.tuning.search import UNCAPPED
from policy.tuning.timelines import Timeline, steady_timeline, window_timeline

HOUR_S = 3600.0
_SEED = 2
"""Not the search's seed, so that the winner's luck there does not flatter its estimate."""
_MOST_LOADS = 4


class Forecast(NamedTuple):
    """Unscaled revenue from a window's start to each of some times, the last being its end."""

    times_s: list[float]
    earned: list[float]

    def earned_by(self, time_s: float) -> float:
        """Every window is taken to earn as the first does."""
        times_s, earned = self
        windows, elapsed_s = divmod(time_s, times_s[-1])
        at = min(bisect_right(times_s, elapsed_s), len(times_s) - 1)
        share = (elapsed_s - times_s[at - 1]) / (times_s[at] - times_s[at - 1])
        return windows * earned[-1] + earned[at - 1] + share * (earned[at] - earned[at - 1])


def forecast(tables: Tables, shape: Shape | None) -> Forecast:
    if tables.market.policy == "window":
        return _window_forecast(tables, shape)
    return _steady_forecast(tables, shape)


def rest_of_window(tables: Tables, shape: Shape | None, elapsed_s: float) -> float:
    """The revenue from every VMI free, this far into a window."""
    if shape in (None, UNCAPPED):
        return tables.window_revenue(elapsed_s)
    if tables.market.arrivals_left(elapsed_s) <= 0:
        return 0.0
    return _simulated(tables, shape, window_timeline(tables.market, elapsed_s), 8).revenue()


def _window_forecast(tables: Tables, shape: Shape | None) -> Forecast:
    market = tables.market
    if market.arrivals_left(0.0) <= 0:
        return Forecast([0.0, market.window_s or 0.0], [0.0, 0.0])
    exact = shape in (None, UNCAPPED) and market.mean_hold_s is None
    timeline = window_timeline(market, 0.0)
    estimator = _simulated(tables, shape, timeline, 2 if exact else 8)
    total = tables.window_revenue(0.0) if exact else estimator.revenue()
    scale = total / (sum(estimator.by_period) or 1.0)
    paid = zip(timeline.periods, accumulate(estimator.by_period), strict=True)
    knots = {0.0: 0.0} | {period.end_s: so_far * scale for period, so_far in paid}
    return Forecast(list(knots), list(knots.values()))


def _steady_forecast(tables: Tables, shape: Shape | None) -> Forecast:
    market = tables.market
    slices = range(len(market.loads))
    if shape is None or shape == UNCAPPED:
        per_hold = [tables.steady_revenue(at) for at in slices]
    else:
        per_hold = _simulated_slices(tables, shape)
    slice_s = market.slice_s if market.window_s else HOUR_S
    holds = slice_s / (market.mean_hold_s or 0.0)
    earned = accumulate((revenue * holds for revenue in per_hold), initial=0.0)
    return Forecast([at * slice_s for at in range(len(slices) + 1)], list(earned))


def _simulated_slices(tables: Tables, shape: Shape) -> list[float]:
    """Revenue a mean hold. A few loads are simulated, and the rest follow their fluid bound."""
    market = tables.market
    bounds = {load: fluid_qoe(market, load) for load in set(market.loads)}
    loads = sorted(load for load, bound in bounds.items() if bound > 0)
    if not loads:
        return [0.0] * len(market.loads)
    if len(loads) > _MOST_LOADS:
        spread = np.searchsorted(loads[:-1], np.geomspace(loads[0], loads[-1], _MOST_LOADS))
        loads = sorted({loads[at] for at in spread})
    timelines = (steady_timeline(market, market.loads.index(load)) for load in loads)
    revenues = [
        _simulated(tables, shape, timeline, 8 / len(loads)).revenue() for timeline in timelines
    ]
    shares = [revenue / bounds[load] for revenue, load in zip(revenues, loads, strict=True)]
    return [
        bounds[load] and bounds[load] * float(np.interp(np.log(load), np.log(loads), shares))
        for load in market.loads
    ]


def _simulated(tables: Tables, shape: Shape | None, timeline: Timeline, rounds: float) -> Estimator:
    estimator = Estimator(tables.market, tables.stock(shape, rough=True), timeline, _SEED)
    estimator.run_until(effort=rounds * effort_for(tables.market))
    return estimator
