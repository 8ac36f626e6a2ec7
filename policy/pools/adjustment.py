"""Carrying prices over to a fleet that has hardly changed, with no search."""

from dataclasses import replace

import numpy as np

from policy.pools.layout import Layout
from policy.pools.search import Earnings
from policy.pools.site import Site
from policy.units import Floats

_NEAR = np.log(1.25)
"""A pool whose delays have moved less than this keeps its prices, in proportion to its worth."""
_FEW = 0.05
"""The share of the VMIs that may have come, gone or moved further. Each takes its likest pool's."""


class FoundPrices:
    """What a search found for its pools. It holds no VMIs, which are slow to send to a builder."""

    def __init__(self, layout: Layout, prices: Floats, earnings: Earnings, *, tuned: bool) -> None:
        self.earnings, self.tuned = earnings, tuned
        self._site = replace(layout.site, vmis=())
        self._names = layout.zones, layout.services
        self._pools_of_node, self._sizes = layout.pools_of_node, layout.sizes
        self._services = [frozenset(rows) for rows in layout.fastest_first]
        self._rtt_ms, self._slowest_ms = layout.rtt_ms, layout.slowest_ms
        self._prices, self._empty_states = prices, layout.empty_states

    def differs_only_in_its_fleet(self, site: Site) -> bool:
        """A guess of the demand is made from the fleet, so only a learnt one can be the same."""
        own = self._site
        moved = {name: getattr(own.market, name) for name in ("delays_ms", "demand")}
        same_market = replace(site.market, **moved) == own.market
        same_requests = bool(site.requests) and site.requests == own.requests
        return same_market and same_requests and site.worth_scales == own.worth_scales

    def carried_over(self, layout: Layout) -> Floats | None:
        """These prices for another layout. None unless it is near their own."""
        if self._names != (layout.zones, layout.services):
            return None
        power = 1 / layout.site.market.eta
        carried = np.zeros((len(layout.services), len(layout.pool_of_state)))
        may_change = _FEW * self._sizes.sum()
        for node, pools in self._pools_of_node.items():
            left = layout.sizes[layout.pools_of_node.get(node, [])].sum()
            may_change -= abs(left - self._sizes[pools].sum())
        for node, pools in layout.pools_of_node.items():
            for pool in pools:
                likest, ratios = self._likest(self._pools_of_node.get(node, []), layout, pool)
                if likest is None or np.abs(ratios).max() > _NEAR:
                    may_change -= layout.sizes[pool]
                    likest, ratios = self._likest(list(range(len(self._sizes))), layout, pool)
                if likest is None or may_change < 0:
                    return None
                # The price with the same share of the pool free, less the most worth that is lost.
                size, services = layout.sizes.item(pool), list(layout.fastest_first[pool])
                alike = (np.arange(1, size + 1) * self._sizes[likest] - 1) // size
                own = self._prices[np.ix_(services, self._empty_states[likest] + 1 + alike)]
                worths = np.exp(-power * ratios.max(axis=1, keepdims=True))
                carried[services, layout.states_of(pool)] = own * worths
        return carried

    def _likest(self, among: list[int], layout: Layout, pool: int) -> tuple[int | None, Floats]:
        """Of the pools with the same services and zones, the nearest in its delays, and by service
        and zone the logarithm of how many times longer this pool's are."""
        services, reached = layout.fastest_first[pool].keys(), layout.rtt_ms[:, pool] < np.inf
        among = [other for other in among if self._services[other] == services]
        same_zones = ((np.inf > self._rtt_ms[:, among].T) == reached).all(axis=1)
        if not (among := np.compress(same_zones, among).tolist()):
            return None, np.zeros(0)
        own_ms = layout.slowest_ms[[*services], pool, None] + layout.rtt_ms[reached, pool]
        added_ms, rtt_ms = self._slowest_ms[:, among][[*services]], self._rtt_ms[:, among][reached]
        ratios = np.log(own_ms / (added_ms.T[:, :, None] + rtt_ms.T[:, None, :]))
        nearest = int(np.abs(ratios).max(axis=(1, 2)).argmin())
        return among[nearest], ratios[nearest]
