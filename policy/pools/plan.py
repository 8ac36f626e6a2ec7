"""A site's prices, computed ahead."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from policy.errors import PolicyError
from policy.market import Market
from policy.pools.layout import Layout, group_into_pools
from policy.pools.sample import Sample
from policy.pools.search import QUICK, THOROUGH, Earnings, Effort, PriceSearch
from policy.pools.site import Site
from policy.pools.stock import PoolStock
from policy.tuning.forecast import HOUR_S
from policy.units import Floats

FAMILY = "pools"
_DIGITS = 4


class PoolPlan:
    """The `PricePlan` of a site. Its tuning holds the pools and every price, so none is derived."""

    def __init__(self, site: Site, tuning: Mapping[str, Any] | None = None) -> None:
        if tuning is None:
            self._search(site, THOROUGH)
            return
        if (family := tuning.get("family")) != FAMILY:
            raise PolicyError(f"zones and services have no menu named {family!r}")
        try:
            self._adopt(Layout(site, [list(pool) for pool in tuning["pools"]]), tuning)
        except KeyError as error:
            raise PolicyError(f"the tuning has no {error}") from error

    @classmethod
    def quick(cls, site: Site) -> "PoolPlan":
        plan = cls.__new__(cls)
        plan._search(site, QUICK)
        return plan

    def adjusted(self, site: Site) -> "PoolPlan | None":
        return None

    def _search(self, site: Site, effort: Effort) -> None:
        layout = Layout(site, group_into_pools(site.vmis))
        sample = Sample(layout)
        search = PriceSearch(layout, sample, effort)
        earnings = Earnings(*np.zeros((2, *layout.slowest_ms.shape)))
        if sample.load:
            search.run()
            earnings = search.earnings()
        prices = [
            [_rounded(search.prices[row, layout.states_of(pool)]) for row in orders]
            for pool, orders in enumerate(layout.fastest_first)
        ]
        tuning = {
            "family": FAMILY,
            "pools": layout.pools,
            "prices": prices,
            "revenue_by_pool": _rounded(earnings.revenue.sum(axis=0)),
            "revenue_by_service": _rounded(earnings.revenue.sum(axis=1)),
            "worth": float(earnings.worth.sum()),
        }
        self._adopt(layout, tuning | ({"quick": True} if effort is QUICK else {}))

    def _adopt(self, layout: Layout, tuning: Mapping[str, Any]) -> None:
        self._layout, self.tuning = layout, dict(tuning)
        self.market: Market = layout.site.market
        self.tuned = not tuning.get("quick")
        self._revenue_per_s: float = sum(tuning["revenue_by_service"]) / HOUR_S
        self._prices = np.zeros((len(layout.services), len(layout.pool_of_state)))
        for pool, by_service in enumerate(tuning["prices"]):
            self._prices[list(layout.fastest_first[pool]), layout.states_of(pool)] = by_service

    def stock(self) -> PoolStock:
        return PoolStock(self._layout, self._prices)

    def expected_revenue(self, elapsed_s: float = 0.0) -> float:
        return self._revenue_per_s * HOUR_S

    def expected_revenue_between(self, from_s: float, to_s: float) -> float:
        return self._revenue_per_s * (to_s - from_s)

    def expected_qoe_between(self, from_s: float, to_s: float) -> float:
        return float(self.tuning["worth"] / self.market.price_scale * (to_s - from_s) / HOUR_S)

    @cached_property
    def revenue_by_hold(self) -> Mapping[float | None, float]:
        return {self.market.mean_hold_s: 1.0}

    def share_in_service(self, in_service: Sequence[bool]) -> float:
        layout, by_pool = self._layout, np.array(self.tuning["revenue_by_pool"])
        if all(in_service) or not by_pool.any():
            return float(any(in_service))
        left = np.bincount(layout.pool_of, in_service) / layout.sizes
        return float(left @ by_pool / by_pool.sum())

    bound_is_on_qoe = True

    def bound(self) -> float:
        sample = Sample(self._layout)
        kinds = sample.kinds
        return float(sample.best_worths(kinds) @ (kinds.loads / kinds.holds_s) * HOUR_S)


def _rounded(values: Floats) -> list[float]:
    return [
        float(f"{value * (1 - 10 ** (1 - _DIGITS) / 2):.{_DIGITS}g}") for value in values.tolist()
    ]
