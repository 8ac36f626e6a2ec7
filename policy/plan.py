"""A market's policy, computed ahead."""

from collections.abc import Mapping
from statistics import fmean
from typing import Any

from policy.bounds import fluid_qoe, hindsight_qoe
from policy.errors import PolicyError
from policy.market import Market
from policy.menus.hard_cutoffs import FAMILIES, Shape
from policy.menus.market_tables import Tables
from policy.menus.pricing import Stock
from policy.tuning.forecast import HOUR_S, Forecast, forecast, rest_of_window
from policy.tuning.search import best_shape


class Plan:
    """The tables and the tuning for one market. Making one takes from milliseconds to seconds.

    `tuning` holds all that was found by simulation, as plain JSON values. Given an earlier
    plan's, the new plan skips the search and decides exactly as that one did.
    """

    def __init__(self, market: Market, tuning: Mapping[str, Any] | None = None) -> None:
        self.market = market
        self._tables = Tables(market)
        if tuning is None:
            self._shape = best_shape(self._tables) if market.deadlines == "hard" else None
            self._forecast = forecast(self._tables, self._shape)
        else:
            self._shape, self._forecast = _read(market, tuning)
        if self._shape is not None and self._shape.family == "fluid":
            # Let go of the table that only the losing family read.
            self._tables = Tables(market)
        # The first stock computes whatever tables are still missing, so that no later one waits.
        self.stock()

    @property
    def tuning(self) -> dict[str, Any]:
        menu = self._shape._asdict() if self._shape else {"family": "soft"}
        return menu | {name: list(values) for name, values in self._forecast._asdict().items()}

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
            revenue = rest_of_window(self._tables, self._shape, max(elapsed_s, 0.0))
        return market.price_scale * revenue

    def expected_revenue_between(self, from_s: float, to_s: float) -> float:
        """Between two times counted from the first window's start, with leases ending as told."""
        earned_by = self._forecast.earned_by
        return self.market.price_scale * (earned_by(to_s) - earned_by(from_s))

    def bound(self) -> float:
        """The most that a truthful policy can expect in a window, or under "steady" in a mean hour.

        With hard deadlines, or a window in which leases end, it bounds the QoE, which revenue
        cannot pass.
        """
        market = self.market
        soft, hold_s = market.deadlines == "soft", market.mean_hold_s
        if hold_s is None:
            arrivals = market.arrivals_left(0.0)
            most = self._tables.window_revenue(0.0) if soft else hindsight_qoe(market, arrivals)
        elif market.policy == "window":
            leases_each = 1 + (market.window_s or 0.0) / hold_s
            most = leases_each * fluid_qoe(market, market.arrivals_left(0.0) / leases_each)
        else:
            per_hold = fmean(
                self._tables.steady_revenue(at) if soft else fluid_qoe(market, load)
                for at, load in enumerate(market.loads)
            )
            most = per_hold * HOUR_S / hold_s
        return market.price_scale * most


def _read(market: Market, tuning: Mapping[str, Any]) -> tuple[Shape | None, Forecast]:
    family = tuning.get("family")
    if family not in (FAMILIES if market.deadlines == "hard" else ("soft",)):
        raise PolicyError(f"{market.deadlines} deadlines have no menu named {family!r}")
    try:
        shape = None if family == "soft" else Shape(*(tuning[name] for name in Shape._fields))
        return shape, Forecast(*(list(tuning[name]) for name in Forecast._fields))
    except KeyError as error:
        raise PolicyError(f"the tuning has no {error}") from error
