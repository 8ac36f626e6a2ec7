"""The seeded search for the hard-deadline menu that does best by a market's objective."""

from dataclasses import replace

import numpy as np

from policy.bounds import missed_shares
from policy.market import Market
from policy.menus.hard_cutoffs import FAMILIES, Shape
from policy.menus.market_tables import Tables
from policy.tuning.estimator import Estimator, effort_for
from policy.tuning.simulated_periods import Timeline, steady_timeline, window_timeline

UNCAPPED = Shape("capped", pace=0.0)
"""The soft cutoffs. Where no deadline binds, they are the best there is."""

_SEED = 1
_CLEAR_WIN = 1.02
"""A short race is this noisy, so a smaller lead is no reason to change the menu."""
_LIFTS = (1.0, 0.7, 0.35, 0.0)
"""From never lifting a cutoff to always. Each is tried, since revenue has several peaks in it."""
_PACES = (1.0, 1 / 4, 4.0, 1 / 16)
"""Far apart, and then refined by halves and doubles. Ties go to the earlier."""
_LARGEST_SIMULATED, _LARGEST_IN_HASTE = 800, 200
"""A larger fleet is searched in miniature: the best shape follows the load for each VMI."""


def best_shape(tables: Tables, families: tuple[str, ...] = FAMILIES) -> Shape:
    """Find each family's best lift and then its best pace, and let the winners race."""
    market = tables.market
    if soft_is_best(market):
        return UNCAPPED
    if len(market.delays_ms) > _LARGEST_SIMULATED:
        tables = Tables(miniature(market, _LARGEST_SIMULATED))
    race = _Race(tables, _timeline(tables.market), pilot=Shape(families[0], lift=0.7))
    finalists = [shape for family in families for shape in _best_two(race, family)]
    return race.ranked(race.ranked(finalists, rounds=2)[:2], rounds=5)[0]


def quick_shape(tables: Tables, like: Shape | None) -> Shape:
    """For a plan that cannot wait: a short race of the last menu and one that usually does well."""
    market = tables.market
    lift = 0.7 if market.objective == "revenue" else 1.0
    if market.policy == "window":
        # The capped family reads the window's soft table, which can take seconds.
        return like if like is not None and like.family == "fluid" else Shape("fluid", lift=lift)
    if soft_is_best(market):
        return UNCAPPED
    if len(market.delays_ms) > _LARGEST_IN_HASTE:
        tables = Tables(miniature(market, _LARGEST_IN_HASTE))
    # One of each family, at paces that full searches often end on.
    first, second = Shape("capped", 0.09, lift), Shape("fluid", 0.5, lift)
    if like is not None and like not in (first, UNCAPPED):
        first, second = like, first
    race = _Race(tables, _timeline(tables.market), pilot=first, haste=2)
    # Menus that earn alike can price differently, so a near tie changes nothing.
    return second if race.value(second, 1) > _CLEAR_WIN * race.value(first, 1) else first


def _best_two(race: "_Race", family: str) -> list[Shape]:
    lifts = race.ranked([Shape(family, lift=lift) for lift in _LIFTS], rounds=1)
    # With classes, revenue is flat over wide ranges of pace. Small steps would stop there.
    best = race.ranked([lifts[0]._replace(pace=pace) for pace in _PACES], rounds=1)[0]
    best = race.ranked([best._replace(lift=shape.lift) for shape in lifts[:3]], rounds=1)[0]
    near = [best._replace(pace=best.pace * factor) for factor in (1, 0.5, 2)]
    best, runner_up = race.ranked(near, rounds=2)[:2]
    return [best, best._replace(pace=(best.pace * runner_up.pace) ** 0.5)]


class _Race:
    """Compares shapes on the same runs. A round is as many runs as the budget gave the pilot."""

    def __init__(self, tables: Tables, timeline: Timeline, pilot: Shape, haste: float = 1) -> None:
        self._tables = tables
        self._timeline = timeline
        self._estimators: dict[Shape, Estimator] = {}
        first, budget = self._estimator(pilot), effort_for(tables.market) / haste
        first.run_until(effort=budget)
        # A large fleet's run overdraws the budget, and has so little noise that fewer will do.
        self._runs_a_round = first.runs * min(budget / first.effort * 1.2, 1.0)

    def ranked(self, shapes: list[Shape], rounds: int) -> list[Shape]:
        return sorted(shapes, key=lambda shape: self.value(shape, rounds), reverse=True)

    def value(self, shape: Shape, rounds: int) -> float:
        runs, estimator = max(int(rounds * self._runs_a_round), 1), self._estimator(shape)
        estimator.run_until(runs=runs)
        return estimator.mean(runs)

    def _estimator(self, shape: Shape) -> Estimator:
        if shape not in self._estimators:
            market, stock = self._tables.market, self._tables.stock(shape)
            estimator = Estimator(market, stock, self._timeline, _SEED, market.objective)
            self._estimators[shape] = estimator
        return self._estimators[shape]


def soft_is_best(market: Market) -> bool:
    """Whether nothing arrives, or no deadline binds and the soft table's suppositions hold."""
    if market.policy == "steady":
        arrivals = max(market.loads)
    else:
        arrivals = market.arrivals_left(0.0)
        if market.mean_hold_s is not None:
            return arrivals == 0
    return arrivals == 0 or bool(missed_shares(market)[-1] * max(arrivals, 1.0) < 1e-3)


def miniature(market: Market, vmis: int) -> Market:
    """An even sample of the fleet, with as many requests for each VMI."""
    share = vmis / len(market.delays_ms)
    return replace(
        market,
        delays_ms=tuple(market.delays_ms[int(at / share)] for at in range(vmis)),
        rates_per_s=tuple(rate * share for rate in market.rates_per_s),
    )


def _timeline(market: Market) -> Timeline:
    """A window, or the slice whose load is nearest to the one that a typical request meets."""
    if market.policy == "window":
        return window_timeline(market, 0.0, every_surge=False)
    loads = np.array(market.loads)
    typical = np.average(loads, weights=loads)
    return steady_timeline(market, int(np.abs(loads - typical).argmin()))
