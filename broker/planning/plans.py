"""From a region's configuration to its policy. Keep these off the event loop."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

from broker.config.market import market_of, site_of
from broker.config.model import RegionConfig
from broker.errors import BadInputError
from policy import Plan, PolicyError
from policy.pools.adjustment import FoundPrices
from policy.pools.plan import PoolPlan
from policy.price_plan import PricePlan


def build_plan(region: RegionConfig, tuning: Mapping[str, Any] | None = None) -> PricePlan:
    """Compute the region's tables. With no `tuning` it searches for one, which takes seconds."""
    with _naming(region):
        if region.has_pools:
            return PoolPlan(site_of(region), tuning)
        return Plan(market_of(region), tuning)


def build_quick_plan(region: RegionConfig, like: Mapping[str, Any] | None = None) -> PricePlan:
    """A plan with only a short search. `like` is the tuning of the region's last."""
    with _naming(region):
        if region.has_pools:
            return PoolPlan.quick(site_of(region))
        return Plan.quick(market_of(region), like)


def basis_of(plan: PricePlan) -> PricePlan | FoundPrices:
    """As much of a plan as `adjust_plan` needs."""
    return plan.found if isinstance(plan, PoolPlan) else plan


def adjust_plan(region: RegionConfig, basis: PricePlan | FoundPrices) -> PricePlan | None:
    """A plan's tuning on the region's tables, if its market is nearly the plan's."""
    with _naming(region):
        if isinstance(basis, FoundPrices) and region.has_pools:
            return PoolPlan.adjusted(basis, site_of(region))
        if isinstance(basis, Plan) and not region.has_pools:
            return basis.adjusted(market_of(region))
        return None


@contextlib.contextmanager
def _naming(region: RegionConfig) -> Iterator[None]:
    try:
        yield
    except PolicyError as error:
        raise BadInputError(f"region {region.name}: {error}") from error
