"""A region as the mathematics sees it."""

from broker.config.model import RegionConfig
from policy import Demand, Market


def market_of(region: RegionConfig) -> Market:
    """A VMI's index is its place in `region.vmis`."""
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
        objective=region.objective,
    )
