"""Requests to learn from, and a plain run of one region over them."""

import heapq
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from broker.config.market import demand_of, market_of
from broker.config.model import DemandConfig, RegionConfig, Vmi
from broker.learning.learner import Learner
from policy import Offer, Plan
from policy.units import Floats

GATEWAYS = 8


class Request(NamedTuple):
    time_s: float
    gateway: str
    deadline_ms: float
    hold_s: float


class Run(NamedTuple):
    prices: Floats
    """What each request paid, or 0."""
    plans: int
    learner: Learner
    last_plan: Plan


def region_of(delays_ms: Sequence[float], demand: DemandConfig) -> RegionConfig:
    vmis = tuple(Vmi("node", f"v{at}", delay_ms) for at, delay_ms in enumerate(sorted(delays_ms)))
    return RegionConfig(name="bench", demand=demand, vmis=vmis, policy="steady")


def learning(region: RegionConfig) -> RegionConfig:
    return replace(region, demand=DemandConfig(learn=True))


def seeded_region(seed: int) -> RegionConfig:
    """By turns classes and a smooth demand, at light and at heavy load."""
    rng = np.random.default_rng([seed, 4])
    vmis = int(rng.choice([12, 20, 50, 100]))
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


def requests_at(
    region: RegionConfig, times_s: Floats, seed: int, holds_s: Floats | None = None
) -> list[Request]:
    rng, count = np.random.default_rng([seed, 5]), len(times_s)
    deadlines_ms = 1 / demand_of(region).sample(rng, count)
    if holds_s is None:
        holds_s = rng.exponential(region.demand.mean_hold_s or 1.0, count)
    gateways = [f"g{number}" for number in rng.integers(GATEWAYS, size=count)]
    columns = times_s.tolist(), gateways, deadlines_ms.round(9).tolist(), holds_s.tolist()
    return list(map(Request, *columns))


def drawn(region: RegionConfig, count: int, seed: int, from_s: float = 0.0) -> list[Request]:
    gaps_s = np.random.default_rng([seed, 6]).exponential(1 / region.demand.rates_per_s[0], count)
    return requests_at(region, from_s + np.cumsum(gaps_s), seed)


def serve(region: RegionConfig, requests: Sequence[Request], *, tuned: bool = True) -> Run:
    """A told region has a tuned plan. Each estimate of a learning one is planned for at once."""
    learner = Learner(region, None)
    leases: list[tuple[float, int, float, str]] = []

    def planned() -> Plan:
        market = market_of(replace(region, demand=learner.demand(region.vmis)))
        return Plan(market) if tuned else Plan.quick(market)

    plan, plans, prices = planned(), 1, np.zeros(len(requests))
    stock = plan.stock()
    for at, (time_s, gateway, deadline_ms, hold_s) in enumerate(requests):
        while leases and leases[0][0] <= time_s:
            end_s, index, began_s, holder = heapq.heappop(leases)
            stock.give_back(index)
            learner.lease_ended(began_s, end_s, holder)
        offer = stock.offer(deadline_ms)
        if isinstance(offer, Offer):
            stock.take(offer.index)
            heapq.heappush(leases, (time_s + hold_s, offer.index, time_s, gateway))
            prices[at] = offer.price
        learner.hear(gateway, deadline_ms, isinstance(offer, Offer), time_s)
        if learner.review(time_s, lambda: (lease[2] for lease in leases)):
            plan, plans = planned(), plans + 1
            stock = plan.stock()
            for lease in leases:
                stock.take(lease[1])
    return Run(prices, plans, learner, plan)
