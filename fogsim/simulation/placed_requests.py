"""Requests with their zones, services and gateways, and what a grant is worth to each."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from broker.config.model import RegionConfig
from loadgen.traffic.places import NOWHERE, Places, delays_ms_for
from policy.strategies import DECLINED, Requests, Sales
from policy.units import Floats

SIMULATED_GATEWAY = "sim"
"""The sender of a request that has no other."""


@dataclass(frozen=True)
class PlacedRequests(Requests):
    places: Places = NOWHERE

    def part(self, rows: slice) -> "PlacedRequests":
        columns = self.times_s[rows], self.deadlines_ms[rows], self.ends_s[rows]
        return PlacedRequests(self.market, *columns, self.places.part(rows))

    def delays_and_qoes(self, region: RegionConfig, sales: Sales) -> tuple[Floats, Floats]:
        """Both are 0 for a decline. A QoE times `price_scale` is money, whatever its service."""
        delays_ms, scales = np.zeros(len(self)), np.zeros(len(self))
        granted = np.flatnonzero(sales.vmis != DECLINED)
        alike = defaultdict[tuple[str | None, str | None], list[int]](list)
        zones, services, _ = self.places.columns(len(self))
        for request in granted.tolist():
            alike[zones[request], services[request]].append(request)
        for (zone, service), rows in alike.items():
            delays_ms[rows] = delays_ms_for(region, zone, service)[sales.vmis[rows]]
            scales[rows] = region.worth_scale(service) / region.price_scale
        scales[granted] *= (1 / delays_ms[granted]) ** (1 / region.eta) * self.urgencies[granted]
        return delays_ms, scales
