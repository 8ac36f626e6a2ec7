"""A site's VMIs, grouped into pools, and their delays as arrays."""

from collections.abc import Hashable, Sequence

import numpy as np

from policy.errors import PolicyError
from policy.pools.site import Site, SiteVmi
from policy.units import Floats, Indices

NO_ZONE, ELSEWHERE = 0, 1
"""The rows of `Layout.rtt_ms` for a request that names no zone, and one that no node lists."""

_NEARLY = 1.1
"""A pool is planned at its slowest VMI's delay, so this is the most worth that it overlooks."""
_MOST_POOLS = 1_000
"""A search and a decision cost more with each pool. Past this, a node's VMIs need be less alike."""


def group_into_pools(vmis: Sequence[SiteVmi]) -> list[list[int]]:
    """Each pool is the VMIs of one node that run the same services at nearly the same speeds."""
    alike: dict[Hashable, list[tuple[list[float], int]]] = {}
    nearest_ms: dict[Hashable, float] = {}
    for index, (node, rtt_ms, zones_ms, services_ms) in enumerate(vmis):
        services = sorted(services_ms)
        key = node, rtt_ms, zones_ms is None, *services
        if key not in alike:
            alike[key], nearest_ms[key] = [], min(zones_ms.values()) if zones_ms else rtt_ms
        alike[key].append(([nearest_ms[key] + services_ms[name] for name in services], index))
    spread = _NEARLY
    while True:
        pools = [pool for group in alike.values() for pool in _split(sorted(group), spread)]
        if len(pools) <= max(_MOST_POOLS, len(alike)):
            return pools
        spread *= spread


def _split(group: list[tuple[list[float], int]], spread: float) -> list[list[int]]:
    pools: list[tuple[list[float], list[int]]] = []
    for delays_ms, index in group:
        for first_ms, pool in reversed(pools[-4:]):
            pairs = zip(first_ms, delays_ms, strict=True)
            if all(own <= first * spread and first <= own * spread for first, own in pairs):
                pool.append(index)
                break
        else:
            pools.append((delays_ms, [index]))
    return [pool for _, pool in pools]


class Layout:
    """Zones, services and pools by number. A delay is infinite where there is no match.

    A pool of k VMIs has k + 1 states, for 0 to k of them free. The states of all the pools are
    numbered in one run, so a table of prices is an array by service and state.
    """

    def __init__(self, site: Site, pools: list[list[int]]) -> None:
        vmis = site.vmis
        if sorted(index for pool in pools for index in pool) != list(range(len(vmis))):
            raise PolicyError("the tuning is for another fleet")
        self.site, self.pools = site, pools
        firsts = [vmis[pool[0]] for pool in pools]
        names = sorted(set().union(*(vmi.zones_ms or () for vmi in firsts)))
        self.zones: dict[str | None, int] = {None: NO_ZONE}
        self.zones |= {name: row for row, name in enumerate(names, ELSEWHERE + 1)}
        names = sorted(set().union(*(vmi.services_ms for vmi in firsts)))
        self.services = {name: row for row, name in enumerate(names)}
        self.worth_scales: Floats = np.array([site.worth_scales[name] for name in names])

        self.sizes: Indices = np.array([len(pool) for pool in pools])
        self.empty_states: Indices = np.cumsum(self.sizes + 1) - self.sizes - 1
        """Each pool's state with nothing free."""
        self.pool_of_state: Indices = np.repeat(np.arange(len(pools)), self.sizes + 1)
        self.pool_of = [0] * len(vmis)
        self.pools_of_node: dict[str, list[int]] = {}
        self.fastest_first: list[dict[int, list[int]]] = []
        """For each pool, by each service that it runs, its VMIs."""

        self.rtt_ms: Floats = np.full((len(self.zones) + 1, len(pools)), np.inf)
        """By zone and pool."""
        self.fastest_ms: Floats = np.full((len(names), len(pools)), np.inf)
        """By service and pool, what the pool's fastest VMI adds to the round trip."""
        self.slowest_ms = self.fastest_ms.copy()
        for pool, first in enumerate(firsts):
            self._place(pool, first)

    def _place(self, pool: int, first: SiteVmi) -> None:
        vmis, members = self.site.vmis, self.pools[pool]
        self.pools_of_node.setdefault(first.node, []).append(pool)
        for index in members:
            self.pool_of[index] = pool
        if first.zones_ms is None:
            self.rtt_ms[:, pool] = first.rtt_ms
        else:
            rows = [NO_ZONE, *map(self.zones.__getitem__, first.zones_ms)]
            self.rtt_ms[rows, pool] = [first.rtt_ms, *first.zones_ms.values()]
        orders = {}
        for name in sorted(first.services_ms):
            ranked = sorted((vmis[index].services_ms[name], index) for index in members)
            row = self.services[name]
            orders[row] = [index for _, index in ranked]
            self.fastest_ms[row, pool], self.slowest_ms[row, pool] = ranked[0][0], ranked[-1][0]
        self.fastest_first.append(orders)

    def states_of(self, pool: int) -> slice:
        """Those with something free."""
        first = self.empty_states.item(pool) + 1
        return slice(first, first + len(self.pools[pool]))
