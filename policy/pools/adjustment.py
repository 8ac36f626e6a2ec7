"""Carrying prices over to a fleet that has hardly changed, with no search."""

from dataclasses import replace

import numpy as np

from policy.pools.layout import Layout
from policy.pools.site import Site
from policy.units import Floats

_NEAR = np.log(1.25)
"""A pool whose delays have moved less than this keeps its prices, in proportion to its worth."""
_FEW = 0.05
"""The share of the VMIs that may have come, gone or moved further. Each takes its likest pool's."""


def same_but_for_the_fleet(site: Site, other: Site) -> bool:
    """A guess of the demand is made from the fleet, so only a learnt one can be the same."""
    moved = {name: getattr(other.market, name) for name in ("delays_ms", "demand")}
    same_market = replace(site.market, **moved) == other.market
    same_requests = bool(site.requests) and site.requests == other.requests
    return same_market and same_requests and site.worth_scales == other.worth_scales


def carried_over(found: Layout, prices: Floats, layout: Layout) -> Floats | None:
    """The prices that were found for one layout, for another. None unless the two are near."""
    if (found.zones, found.services) != (layout.zones, layout.services):
        return None
    vmis, power = len(found.pool_of), 1 / layout.site.market.eta
    carried = np.zeros((len(layout.services), len(layout.pool_of_state)))
    may_change = _FEW * vmis
    for node, pools in found.pools_of_node.items():
        left = layout.sizes[layout.pools_of_node.get(node, [])].sum()
        may_change -= abs(left - found.sizes[pools].sum())
    for node, pools in layout.pools_of_node.items():
        for pool in pools:
            likest, ratios = _likest(found, found.pools_of_node.get(node, []), layout, pool)
            if likest is None or np.abs(ratios).max() > _NEAR:
                may_change -= layout.sizes[pool]
                likest, ratios = _likest(found, list(range(len(found.pools))), layout, pool)
            if likest is None or may_change < 0:
                return None
            # The price with the same share of the pool free, less the most worth that it has lost.
            size, own = layout.sizes.item(pool), prices[:, found.states_of(likest)]
            alike = (np.arange(1, size + 1) * own.shape[1] - 1) // size
            services = list(layout.fastest_first[pool])
            worths = np.exp(-power * ratios.max(axis=1, keepdims=True))
            carried[services, layout.states_of(pool)] = own[services][:, alike] * worths
    return carried


def _likest(
    found: Layout, among: list[int], layout: Layout, pool: int
) -> tuple[int | None, Floats]:
    """Of the pools with the same services and zones, the nearest in its delays, and by service and
    zone the logarithm of how many times longer this pool's are."""
    services, reached = layout.fastest_first[pool].keys(), layout.rtt_ms[:, pool] < np.inf
    among = [other for other in among if found.fastest_first[other].keys() == services]
    among = np.compress(
        ((np.inf > found.rtt_ms[:, among].T) == reached).all(axis=1), among
    ).tolist()
    if not among:
        return None, np.zeros(0)
    own_ms = layout.slowest_ms[[*services], pool, None] + layout.rtt_ms[reached, pool]
    added_ms, rtt_ms = found.slowest_ms[:, among][[*services]], found.rtt_ms[:, among][reached]
    ratios = np.log(own_ms / (added_ms.T[:, :, None] + rtt_ms.T[:, None, :]))
    nearest = int(np.abs(ratios).max(axis=(1, 2)).argmin())
    return among[nearest], ratios[nearest]
