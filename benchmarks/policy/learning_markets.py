"""Seeded regions and requests to learn from."""

from collections.abc import Sequence

import numpy as np
from msgspec.structs import replace

from broker.config.model import DemandConfig, RegionConfig, Vmi
from loadgen.traffic.traffic import Traffic, draw_deadlines


def region_of(delays_ms: Sequence[float], demand: DemandConfig) -> RegionConfig:
    vmis = tuple(Vmi("node", f"v{at}", delay_ms) for at, delay_ms in enumerate(sorted(delays_ms)))
    return RegionConfig(name="bench", demand=demand, vmis=vmis, policy="steady")


def learning(region: RegionConfig) -> RegionConfig:
    return replace(region, demand=DemandConfig(learn=True))


def seeded_region(seed: int, vmis: int | None = None) -> RegionConfig:
    """By turns classes and a smooth demand, at light and at heavy load."""
    rng = np.random.default_rng([seed, 4])
    vmis = vmis or int(rng.choice([12, 20, 50, 100]))
    delays_ms = rng.lognormal(0, 0.7, vmis).tolist()
    typical_ms = float(rng.choice([2, 4, 10]))
    if seed % 2:
        name, keywords = (("expon", ()), ("uniform", ()), ("lognorm", (("s", 0.7),)))[seed // 4 % 3]
        demand = DemandConfig(distribution=name, keywords=(*keywords, ("scale", 1 / typical_ms)))
    else:
        count = int(rng.integers(2, 7))
        demand = DemandConfig(
            deadlines_ms=tuple((typical_ms * rng.lognormal(0, 1, count)).round(2).tolist()),
            weights=tuple(rng.dirichlet([2] * count).tolist()),
        )
    load = vmis * (rng.uniform(2, 8) if seed // 2 % 2 else rng.uniform(0.2, 0.8))
    return region_of(delays_ms, replace(demand, rates_per_s=(load / 60,), mean_hold_s=60.0))


def with_fleet(region: RegionConfig, other: RegionConfig) -> RegionConfig:
    """The region's demand on the other's fleet, with as many requests for each VMI."""
    rate_per_s = region.demand.rates_per_s[0] * len(other.vmis) / len(region.vmis)
    return replace(other, demand=replace(region.demand, rates_per_s=(rate_per_s,)))


def drawn(region: RegionConfig, count: int, seed: int, from_s: float = 0.0) -> Traffic:
    rng, demand = np.random.default_rng([seed, 5]), region.demand
    times_s = from_s + np.cumsum(rng.exponential(1 / demand.rates_per_s[0], count))
    holds_s = rng.exponential(demand.mean_hold_s or 1.0, count)
    return Traffic(times_s, draw_deadlines(region, count, rng), holds_s)
