"""A market's policy, computed ahead."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import isclose
from statistics import fmean
from typing import Any

from policy.bounds import fluid_qoe, hindsight_qoe
from policy.errors import PolicyError
from policy.market import Market
from policy.menus.hard_cutoffs import FAMILIES, Shape
from policy.menus.market_tables import Tables
from policy.menus.pricing import Stock
from policy.revenue_in_service import share_in_service
from policy.tuning.forecast import HOUR_S, Forecast, Forecaster
from policy.tuning.search import UNCAPPED, best_shape, miniature, quick_shape

_LARGEST_FORECAST_IN_HASTE = 1_000
"""A larger fleet's revenue is that of a miniature of this size, scaled up."""
_NEAR_IN_WORTH, _NEAR_IN_SIZE = 0.1, 0.02
"""Markets this near in worth, and in their VMIs and loads, can use one tuning."""


class Plan:
    """The tables and the tuning for one market. Making one takes from milliseconds to seconds.

    `tuning` holds all that was found by simulation, as plain JSON values. Given an earlier
    plan's, the new plan skips the search and decides exactly as that one did.
    """

    market: Market
    tuned: bool
    """False if `Plan(market)` could still find a better menu, or a truer forecast."""

    def __init__(self, market: Market, tuning: Mapping[str, Any] | None = None) -> None:
        tables = Tables(market)
        if tuning is None:
            shape = best_shape(tables) if market.deadlines == "hard" else None
            self._adopt(tables, shape, Forecaster(tables, shape, "revenue").forecast(), tuned=True)
        else:
            self._adopt(tables, *_read(market, tuning), tuned=not tuning.get("quick"))

    @classmethod
    def quick(cls, market: Market, like: Mapping[str, Any] | None = None) -> "Plan":
        """A plan with a short search and a rough forecast. It keeps deadlines, and is truthful.

        `like` is the tuning of the region's previous plan, to borrow from where that helps.
        """
        tables, shape = Tables(market), None
        if market.deadlines == "hard":
            shape = quick_shape(tables, _read(market, like)[0] if like and "pace" in like else None)
        sample, times = tables, 1.0
        if shape not in (None, UNCAPPED) and len(market.delays_ms) > _LARGEST_FORECAST_IN_HASTE:
            sample = Tables(miniature(market, _LARGEST_FORECAST_IN_HASTE))
            times = len(market.delays_ms) / _LARGEST_FORECAST_IN_HASTE
        forecaster = Forecaster(sample, shape, "revenue", brief=True)
        forecast = forecaster.forecast().times(times)
        plan = cls.__new__(cls)
        plan._adopt(tables, shape, forecast, tuned=shape is None and not forecaster.simulated)
        return plan

    def adjusted(self, market: Market) -> "Plan | None":
        """This plan's tuning on new tables, with no simulation. None unless the market is near.

        It must be near the one that the tuning was found for, so that small steps do not add up.
        """
        own = self.market
        moved = {name: getattr(own, name) for name in ("delays_ms", "demand", "rates_per_s")}
        if own.policy != "steady" or self._shape is None or len(own.loads) != len(market.loads):
            return None
        if replace(market, **moved) != own:
            return None
        sizes = zip(_sizes(self._found_for), _sizes(market), strict=True)
        if not all(isclose(*pair, rel_tol=_NEAR_IN_SIZE) for pair in sizes):
            return None
        if not isclose(_worth(self._found_for), worth := _worth(market), rel_tol=_NEAR_IN_WORTH):
            return None
        plan = Plan.__new__(Plan)
        flat_tariff = market.floor == market.ceiling
        forecast = self._forecast.times(1.0 if flat_tariff else worth and worth / _worth(own))
        plan._adopt(Tables(market), self._shape, forecast, tuned=self.tuned)
        plan._found_for = self._found_for
        return plan

    def _adopt(
        self, tables: Tables, shape: Shape | None, forecast: Forecast, *, tuned: bool
    ) -> None:
        self.market = tables.market
        self._found_for = tables.market
        self.tuned = tuned
        self._tables, self._shape, self._forecast = tables, shape, forecast
        if shape is not None and shape.family == "fluid":
            tables.forget_soft_tables()
        # The first stock computes whatever tables are still missing, so that no later one waits.
        self.stock()

    @property
    def tuning(self) -> dict[str, Any]:
        menu = self._shape._asdict() if self._shape else {"family": "soft"}
        forecast = {name: list(values) for name, values in self._forecast._asdict().items()}
        return menu | forecast | ({} if self.tuned else {"quick": True})

    def stock(self) -> Stock:
        """A new stock, with every VMI in service and free."""
        return self._tables.stock(self._shape)

    def expected_revenue(self, elapsed_s: float = 0.0) -> float:
        """From every VMI free, in the rest of the window. Under "steady", in an hour at this rate.

        Under hard deadlines it is a seeded estimate, which past a window's start takes a fraction
        of a second. Under soft ones a window's figure supposes that no lease ends.
        """
        market, (times_s, earned) = self.market, self._forecast
        if market.policy == "steady":
            at = market.slice_at(elapsed_s)
            revenue = (earned[at + 1] - earned[at]) * HOUR_S / (times_s[at + 1] - times_s[at])
        elif market.deadlines == "hard" and elapsed_s <= 0:
            revenue = earned[-1]
        else:
            forecaster = Forecaster(self._tables, self._shape, "revenue")
            revenue = forecaster.rest_of_window(max(elapsed_s, 0.0))
        return market.price_scale * revenue

    def expected_revenue_between(self, from_s: float, to_s: float) -> float:
        """Between two times counted from the first window's start, with leases ending as told."""
        earned_by = self._forecast.earned_by
        return self.market.price_scale * (earned_by(to_s) - earned_by(from_s))

    def expected_qoe_between(self, from_s: float, to_s: float) -> float:
        """The same for QoE, which is not scaled. It can take a fraction of a second."""
        earned_by = Forecaster(self._tables, self._shape, "qoe").forecast().earned_by
        return earned_by(to_s) - earned_by(from_s)

    @property
    def revenue_by_hold(self) -> Mapping[float | None, float]:
        """For each mean hold in seconds, the share of the revenue that such leases bring."""
        return {self.market.mean_hold_s: 1.0}

    def share_in_service(self, in_service: Sequence[bool]) -> float:
        """About what share of the expected revenue these VMIs would earn without the others."""
        return share_in_service(self.market, in_service)

    @property
    def bound_is_on_qoe(self) -> bool:
        """If so, `bound` holds for any policy, and the best revenue may be only half of it."""
        market = self.market
        leases_end = market.policy == "window" and market.mean_hold_s is not None
        return market.deadlines == "hard" or market.objective == "qoe" or leases_end

    def bound(self) -> float:
        """The most that a truthful policy can expect in a window, or under "steady" in a mean hour.

        It is in money. Where `bound_is_on_qoe`, it is the most QoE times the price scale.
        """
        market = self.market
        soft, hold_s = market.deadlines == "soft", market.mean_hold_s
        if hold_s is None:
            arrivals = market.arrivals_left(0.0)
            most = self._tables.window_value(0.0) if soft else hindsight_qoe(market, arrivals)
        elif market.policy == "window":
            leases_each = 1 + (market.window_s or 0.0) / hold_s
            most = leases_each * fluid_qoe(market, market.arrivals_left(0.0) / leases_each)
        else:
            per_hold = fmean(
                self._tables.steady_value(at) if soft else fluid_qoe(market, load)
                for at, load in enumerate(market.loads)
            )
            most = per_hold * HOUR_S / hold_s
        return market.price_scale * most


def _worth(market: Market) -> float:
    return fluid_qoe(market, market.mean_load)


def _sizes(market: Market) -> list[float]:
    return [len(market.delays_ms), *market.loads]


def _read(market: Market, tuning: Mapping[str, Any]) -> tuple[Shape | None, Forecast]:
    family = tuning.get("family")
    if family not in (FAMILIES if market.deadlines == "hard" else ("soft",)):
        raise PolicyError(f"{market.deadlines} deadlines have no menu named {family!r}")
    try:
        shape = None if family == "soft" else Shape(*(tuning[name] for name in Shape._fields))
        return shape, Forecast(*(list(tuning[name]) for name in Forecast._fields))
    except KeyError as error:
        raise PolicyError(f"the tuning has no {error}") from error
