"""A region as the mathematics sees it."""

import math

from msgspec.structs import astuple

from broker.config.model import RegionConfig
from policy import Demand, Market
from policy.pools.site import RequestKind, Site, SiteVmi
from policy.selling import NO_SERVICE


def demand_of(region: RegionConfig) -> Demand:
    demand = region.demand
    if demand.distribution is not None:
        return Demand.distribution(demand.distribution, **dict(demand.keywords))
    make = Demand.curve if demand.smooth else Demand.classes
    return make(demand.deadlines_ms, demand.weights, region.eta)


def market_of(region: RegionConfig) -> Market:
    """A VMI's index is its place in `region.vmis`."""
    demand, billing = region.demand, region.billing
    return Market(
        delays_ms=tuple(vmi.delay_ms for vmi in region.vmis),
        demand=demand_of(region),
        rates_per_s=demand.rates_per_s,
        policy=region.policy,
        deadlines=region.deadlines,
        eta=region.eta,
        price_scale=region.price_scale,
        window_s=region.window_s,
        mean_hold_s=demand.mean_hold_s,
        objective=region.objective,
        floor=region.floor,
        ceiling=math.inf if billing is None or billing.ceiling is None else billing.ceiling,
    )


def site_of(region: RegionConfig) -> Site:
    """For a region that `has_pools`."""
    vmis = tuple(
        SiteVmi(vmi.node, vmi.rtt_apart_ms, region.zones.get(vmi.node), vmi.by_service_ms)
        for vmi in region.vmis
    )
    scales = {name: region.worth_scale(name) for name in region.service_names() | {NO_SERVICE}}
    requests = tuple(RequestKind(*astuple(kind)) for kind in region.demand.requests)
    return Site(market_of(region), vmis, scales, requests)
