"""The strategies that a region's policy is compared with."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from broker.config.model import RegionConfig
from fogsim.simulation.fastest_free import fastest_free
from fogsim.simulation.fixed_price import best_price
from fogsim.simulation.placed_requests import PlacedRequests
from fogsim.simulation.virtual_time import Decisions
from policy import Plan, strategies
from policy.strategies import Sales


@dataclass(frozen=True)
class Rivals:
    sellers: dict[str, Callable[[Decisions], Sales]]
    """Each sells to the requests that the policy has decided, and may use its last plan."""
    posted_prices: dict[str, float] = field(default_factory=dict)


def is_beyond_paper(region: RegionConfig) -> bool:
    return region.policy == "steady" or region.deadlines == "hard"


def rivals_for(region: RegionConfig, sample: Sequence[PlacedRequests], seed: int) -> Rivals:
    """The paper's strategies need one order of the VMIs, which is the same for every request."""
    if region.has_pools or sample[0].places.gateways is not None:
        return Rivals({"fastest_free": lambda run: fastest_free(region, run.requests)})
    coins = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(1,)))
    sellers: dict[str, Callable[[Decisions], Sales]] = {
        "ideal": lambda run: strategies.ideal(run.requests),
        "pessimistic": lambda run: strategies.pessimistic(run.requests, _cutoffs(run)),
        "optimistic": lambda run: strategies.optimistic(run.requests, _cutoffs(run)),
        "greedy": lambda run: strategies.greedy(run.requests, coins),
        "auction": lambda run: strategies.auction(run.requests),
    }
    if not is_beyond_paper(region):
        return Rivals(sellers)
    market = sample[0].market
    by_quality, flat = best_price(sample, flat=False), best_price(sample, flat=True)
    sellers["fixed_price"] = lambda run: by_quality.sell(run.requests)
    sellers["first_come"] = lambda run: flat.sell(run.requests)
    flat_price = min(max(flat.price * region.price_scale, market.floor), market.ceiling)
    prices = {"fixed_price": by_quality.price * region.price_scale, "first_come": flat_price}
    return Rivals(sellers, prices)


def _cutoffs(run: Decisions) -> Plan:
    assert isinstance(run.last_plan, Plan), "a region without pools has cutoffs"
    return run.last_plan
