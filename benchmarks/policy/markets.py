"""The markets in which the policies are measured, and a plain simulation of one."""

import heapq
import math
from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np

from broker.config.reader import pick_region, read_config
from loadgen.scenarios import example_path
from policy import Demand, Market, Offer
from policy.market import Objective
from policy.units import Floats

REFERENCE_MS = tuple(
    vmi.delay_ms for vmi in pick_region(read_config(example_path("paper")), None).vmis
)
EXPONENTIAL = Demand.distribution("expon")
CLASSES = Demand.classes([20, 10, 5, 2, 1], [0.3, 0.3, 0.2, 0.15, 0.05])
_SMOOTH: tuple[tuple[str, dict[str, float]], ...] = (
    ("expon", {}),
    ("uniform", {}),
    ("lognorm", {"s": 0.5}),
    ("lognorm", {"s": 1.0}),
)
_WARM_UP_HOLDS = 20
_BATCHES = 20


def market_at(policy: str, load: float, **changes: Any) -> Market:
    """The reference fleet with `load` requests in a window, or a mean hold, of one second."""
    settings: dict[str, Any] = {
        "delays_ms": REFERENCE_MS,
        "demand": EXPONENTIAL,
        "rates_per_s": (load,),
        "policy": policy,
        "window_s" if policy == "window" else "mean_hold_s": 1.0,
    }
    return Market(**(settings | changes))


class SimulatedStock(Protocol):
    def offer(self, deadline_ms: float, elapsed_s: float) -> Offer | str: ...
    def take(self, index: int) -> None: ...
    def give_back(self, index: int) -> None: ...


class Earned(NamedTuple):
    """Revenue a second, half the width of its 95% confidence interval, and grants too slow."""

    revenue: float
    margin: float
    misses: int

    def __str__(self) -> str:
        return f"{self.revenue:.1f} ± {self.margin:.1f}"


def sales(
    market: Market, seller: SimulatedStock, times_s: Floats, seed: int, hold_sigma: float = 0.0
) -> Iterator[tuple[float, Offer]]:
    """Serve a request at each time. Holds are exponential, or lognormal with `hold_sigma`."""
    rng = np.random.default_rng([seed, 1])
    deadlines_ms = market.demand.sample(rng, len(times_s)) ** -market.eta
    window_s = market.window_s or math.inf
    if market.mean_hold_s is None:
        ends_s = (times_s // window_s + 1) * window_s
    elif hold_sigma:
        holds = rng.lognormal(-(hold_sigma**2) / 2, hold_sigma, len(times_s))
        ends_s = times_s + market.mean_hold_s * holds
    else:
        ends_s = times_s + rng.exponential(market.mean_hold_s, len(times_s))
    leases: list[tuple[float, int]] = []
    for time_s, deadline_ms, end_s in zip(
        times_s.data, deadlines_ms.data, ends_s.data, strict=True
    ):
        while leases and leases[0][0] <= time_s:
            seller.give_back(heapq.heappop(leases)[1])
        offer = seller.offer(deadline_ms, time_s % window_s)
        if isinstance(offer, Offer):
            seller.take(offer.index)
            heapq.heappush(leases, (end_s, offer.index))
            yield time_s, offer


def poisson_times(rate_per_s: float, duration_s: float, seed: int) -> Floats:
    rng = np.random.default_rng(seed)
    return np.sort(rng.uniform(0, duration_s, rng.poisson(rate_per_s * duration_s)))


def simulate(
    market: Market, seller: SimulatedStock, requests: int, *, seed: int = 0, hold_sigma: float = 0.0
) -> Earned:
    """About so many Poisson requests from the market, which need not be the one planned for."""
    rate_per_s, unit_s = market.rates_per_s[0], market.window_s or market.mean_hold_s or 1.0
    batch_s = unit_s * math.ceil(requests / rate_per_s / unit_s / _BATCHES)
    warm_up_s = unit_s * math.ceil(_WARM_UP_HOLDS * (market.mean_hold_s or 0.0) / unit_s)
    times_s = poisson_times(rate_per_s, warm_up_s + _BATCHES * batch_s, seed)
    batches, misses = np.zeros(_BATCHES), 0
    for time_s, offer in sales(market, seller, times_s, seed, hold_sigma):
        misses += not offer.meets_deadline
        if time_s >= warm_up_s:
            batches[int((time_s - warm_up_s) / batch_s)] += offer.price / batch_s
    margin = 2.093 * batches.std(ddof=1) / math.sqrt(_BATCHES)
    return Earned(float(batches.mean()), float(margin), misses)


def varied_market(seed: int, objective: Objective = "revenue") -> Market:
    """A fleet of 3 to 200 VMIs under hard deadlines, from nearly idle to far overloaded."""
    rng = np.random.default_rng([seed, 2])
    vmis = int(rng.choice([3, 6, 12, 20, 50, 100, 200]))
    delays_ms = np.sort(rng.lognormal(0, rng.choice([0.3, 0.8, 1.2]), vmis))
    if rng.random() < 0.4:
        delays_ms = np.sort(rng.choice(delays_ms[:: max(vmis // 4, 1)], vmis))
    typical_ms = float(rng.choice([1, 2, 4, 10]))
    if rng.random() < 0.5:
        count = int(rng.integers(2, 7))
        deadlines_ms = typical_ms * rng.lognormal(0, 1, count)
        demand = Demand.classes(deadlines_ms.tolist(), rng.dirichlet([2] * count).tolist())
    else:
        name, keywords = _SMOOTH[rng.integers(len(_SMOOTH))]
        demand = Demand.distribution(name, scale=1 / typical_ms, **keywords)
    policy = "steady" if rng.random() < 0.75 else "window"
    load = vmis * math.exp(rng.uniform(math.log(0.1), math.log(30)))
    return market_at(policy, load, delays_ms=delays_ms, demand=demand, objective=objective)
