"""From a region's configuration to its policy."""

from collections.abc import Mapping
from typing import Any

from broker.config.model import RegionConfig
from broker.errors import BadInputError
from policy import Demand, Market, Plan, PolicyError


def market_of(region: RegionConfig) -> Market:
    """The region as the mathematics sees it. A VMI's index is its place in `region.vmis`."""
    demand = region.demand
    return Market(
        delays_ms=tuple(vmi.delay_ms for vmi in region.vmis),
        demand=(
            Demand.classes(demand.deadlines_ms, demand.weights, region.eta)
            if demand.distribution is None
            else Demand.distribution(demand.distribution, **dict(demand.keywords))
        ),
        rates_per_s=demand.rates_per_s,
        policy=region.policy,
        deadlines=region.deadlines,
        eta=region.eta,
        price_scale=region.price_scale,
        window_s=region.window_s,
        mean_hold_s=demand.mean_hold_s,
    )


def build_plan(region: RegionConfig, tuning: Mapping[str, Any] | None = None) -> Plan:
    """Compute the region's tables. This can take seconds, so keep it off the event loop."""
    try:
        return Plan(market_of(region), tuning)
    except PolicyError as error:
        raise BadInputError(f"region {region.name}: {error}") from error
