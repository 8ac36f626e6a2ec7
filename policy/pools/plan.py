"""A site's prices, computed ahead."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from policy.errors import PolicyError
from policy.pools.adjustment import FoundPrices
from policy.pools.bound import fluid_worth
from policy.pools.layout import Layout, group_into_pools
from policy.pools.sample import Sample
from policy.pools.search import QUICK, THOROUGH, Earnings, Effort, PriceSearch
from policy.pools.site import Site
from policy.pools.stock import PoolStock
from policy.tuning.forecast import HOUR_S
from policy.units import Floats

_FAMILY = "pools"
_DIGITS = 4
"""Of a recorded price: far finer than the search, and short in the journal."""
_JUDGES = 256
"""The requests by which an outage's cost is judged, which is done beside decisions."""


class PoolPlan:
    """The `PricePlan` of a site.

    Its tuning holds the pools and every price, so a successor or an audit derives nothing that
    another machine, or a later search, might round differently.
    """

    bound_is_on_qoe = True

    def __init__(self, site: Site, tuning: Mapping[str, Any] | None = None) -> None:
        self.tuning = _searched(site, THOROUGH) if tuning is None else dict(tuning)
        if (family := self.tuning.get("family")) != _FAMILY:
            raise PolicyError(f"zones and services have no menu named {family!r}")
        self.market, self.tuned = site.market, not self.tuning.get("quick")
        try:
            self.layout = layout = Layout(site, self.tuning["pools"])
            self._earnings = Earnings(*(self.tuning[name] for name in Earnings._fields))
            self.prices: Floats = np.zeros((len(layout.services), len(layout.pool_of_state)))
            """By service and state, before the floor and the ceiling."""
            by_pool = zip(layout.fastest_first, self.tuning["prices"], strict=True)
            for pool, (services, prices) in enumerate(by_pool):
                self.prices[[*services], layout.states_of(pool)] = prices
        except KeyError as error:
            raise PolicyError(f"the tuning has no {error}") from error
        except ValueError as error:
            raise PolicyError("the tuning is for another fleet") from error
        self.found = FoundPrices(layout, self.prices, self._earnings, tuned=self.tuned)

    @classmethod
    def quick(cls, site: Site) -> "PoolPlan":
        """A plan from a short search. It keeps deadlines, and is truthful."""
        return cls(site, _searched(site, QUICK))

    @classmethod
    def adjusted(cls, found: FoundPrices, site: Site) -> "PoolPlan | None":
        """Another plan's prices for a fleet that has hardly changed, or None.

        It must be near the one that they were found for, so that small steps do not add up.
        """
        if not found.differs_only_in_its_fleet(site):
            return None
        layout = Layout(site, group_into_pools(site.vmis))
        if (prices := found.carried_over(layout)) is None:
            return None
        plan = cls(site, _tuning(layout, prices, found.earnings, tuned=found.tuned))
        plan.found = found
        return plan

    def stock(self) -> PoolStock:
        return PoolStock(self.layout, self.prices)

    def expected_revenue(self, elapsed_s: float = 0.0) -> float:
        return self._earnings.revenue

    def expected_revenue_between(self, from_s: float, to_s: float) -> float:
        return self._earnings.revenue * (to_s - from_s) / HOUR_S

    def expected_qoe_between(self, from_s: float, to_s: float) -> float:
        return self._earnings.worth / self.market.price_scale * (to_s - from_s) / HOUR_S

    @property
    def revenue_by_hold(self) -> Mapping[float | None, float]:
        if not (revenue := self._earnings.revenue):
            return {self.market.mean_hold_s: 1.0}
        return {hold_s: part / revenue for hold_s, part in self._earnings.revenue_by_hold}

    def share_in_service(self, in_service: Sequence[bool]) -> float:
        """The worth that is still within reach, less what the VMIs that are left cannot hold."""
        if all(in_service) or not any(in_service):
            return float(all(in_service))
        left = np.bincount(self.layout.pool_of, in_service) > 0
        best, best_left = self._worths.max(axis=1).sum(), self._worths[:, left].max(axis=1).sum()
        room = sum(in_service) / max(self._earnings.busy, 1e-9)
        return float(min(best_left / best if best else 1.0, room))

    def bound(self) -> float:
        return fluid_worth(self.layout)

    @cached_property
    def _worths(self) -> Floats:
        sample, scales = Sample(self.layout), self.layout.worth_scales
        if not sample.load:
            return np.zeros((0, len(self.layout.pools)))
        kinds = sample.draw(np.random.default_rng(0), _JUDGES)
        return sample.worths(kinds, scales) * scales[kinds.services, None]


def _searched(site: Site, effort: Effort) -> dict[str, Any]:
    layout = Layout(site, group_into_pools(site.vmis))
    sample = Sample(layout)
    prices = np.zeros((len(layout.services), len(layout.pool_of_state)))
    earnings = Earnings(0.0, 0.0, 0.0, [])
    if sample.load:
        search = PriceSearch(layout, sample, effort)
        search.run()
        prices, earnings = search.prices, search.earnings()
    return _tuning(layout, prices, earnings, tuned=effort is THOROUGH)


def _tuning(layout: Layout, prices: Floats, earnings: Earnings, *, tuned: bool) -> dict[str, Any]:
    """Prices are by pool, service and number free. Each is rounded down, to lose no buyer."""
    lowered = (prices * (1 - 10.0 ** (1 - _DIGITS) / 2)).tolist()
    by_pool = [
        [
            [float(f"{price:.{_DIGITS}g}") for price in lowered[service][layout.states_of(pool)]]
            for service in services
        ]
        for pool, services in enumerate(layout.fastest_first)
    ]
    tuning = {"family": _FAMILY, "pools": layout.pools, "prices": by_pool} | earnings._asdict()
    return tuning if tuned else tuning | {"quick": True}
