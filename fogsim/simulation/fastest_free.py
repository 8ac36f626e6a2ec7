"""What an operator would do with zones and services and no prices: give the fastest that fits."""

from functools import lru_cache
from heapq import heappop, heappush

import numpy as np

from broker.allocator.name_patterns import NamePatterns
from broker.config.model import RegionConfig
from fogsim.simulation.placed_requests import SIMULATED_GATEWAY, PlacedRequests
from loadgen.traffic.places import delays_ms_for
from policy.strategies import Sales
from policy.units import Floats, Indices

_KINDS_REMEMBERED = 4096
"""Each is two arrays as long as the fleet, and a trace may name any number of zones."""


def fastest_free(region: RegionConfig, requests: PlacedRequests) -> Sales:
    """It charges nothing. A gateway gets a VMI that is reserved for it first, as in the service."""
    patterns = [NamePatterns(vmi.reserved_for) for vmi in region.reserved]
    shared = len(region.vmis)

    @lru_cache(_KINDS_REMEMBERED)
    def its_own(gateway: str) -> tuple[bool, ...]:
        return tuple(each.first_match(gateway) is not None for each in patterns)

    @lru_cache(_KINDS_REMEMBERED)
    def choices(
        zone: str | None, service: str | None, own: tuple[bool, ...]
    ) -> tuple[Indices, Floats]:
        delays_ms = delays_ms_for(region, zone, service)
        delays_ms[shared:][np.logical_not(own)] = np.inf
        order = np.lexsort((delays_ms, np.arange(len(delays_ms)) < shared))
        order = order[delays_ms[order] < np.inf]
        return order, delays_ms[order]

    sales, free = Sales.none(len(requests)), np.ones(len(region.all_vmis), bool)
    returns: list[tuple[int, int]] = []
    rows = zip(requests.deadlines_ms.data, *requests.places.columns(len(requests)), strict=True)
    for request, (deadline_ms, zone, service, gateway) in enumerate(rows):
        while returns and returns[0][0] <= request:
            free[heappop(returns)[1]] = True
        order, delays_ms = choices(zone, service, its_own(gateway or SIMULATED_GATEWAY))
        fits = free[order]
        if region.deadlines == "hard":
            fits &= delays_ms <= deadline_ms
        if fits.any():
            vmi = sales.vmis[request] = order.item(fits.argmax())
            free[vmi] = False
            heappush(returns, (requests.outlasted.item(request), vmi))
    return sales
