"""How near the cutoffs come to the best that any truthful policy can do with a small fleet.

Nothing is simulated: both figures solve a Markov chain.

Run it as `python -m benchmarks.policy.optimum [FLEETS]`. It takes a few minutes, and exits with 1
if a plan falls short of the target.
"""

import sys
from dataclasses import replace

import numpy as np

from benchmarks.policy.exact_chain import Chain
from benchmarks.policy.markets import market_at
from broker.config.market import market_of
from broker.config.reader import pick_region, read_config
from loadgen.scenarios import example_path
from policy import Demand, Market, Plan
from policy.market import Objective

TARGET = 0.97
FACTORY_LOADS = (4, 12, 36, 150)


def factory_at(load: float, objective: Objective) -> Market:
    market = market_of(pick_region(read_config(example_path("factory")), None))
    return replace(market, rates_per_s=(load,), mean_hold_s=1.0, objective=objective)


def small_market(seed: int, objective: Objective) -> Market:
    """Up to 15 VMIs of two to five speeds, and two to five classes that the fastest can serve."""
    rng = np.random.default_rng([seed, 3])
    speeds_ms = np.sort(rng.lognormal(0.5, 0.9, rng.integers(2, 6)))
    delays_ms = np.repeat(speeds_ms, rng.integers(1, 4, len(speeds_ms)))
    count = int(rng.integers(2, 6))
    deadlines_ms = speeds_ms[0] * np.exp(rng.uniform(0, 3.5, count))
    demand = Demand.classes(deadlines_ms.tolist(), rng.dirichlet([2] * count).tolist())
    load = len(delays_ms) * float(np.exp(rng.uniform(np.log(0.2), np.log(10))))
    return market_at("steady", load, delays_ms=delays_ms, demand=demand, objective=objective)


def main(fleets: int = 20) -> int:
    all_met = True
    print(f"Shares of the exact optimum. The target for a tuned plan's QoE is {TARGET:.0%}.")
    objectives: tuple[Objective, ...] = ("qoe", "revenue")
    for objective in objectives:
        cases = {f"factory at {load}": [factory_at(load, objective)] for load in FACTORY_LOADS}
        cases[f"{fleets} random fleets"] = [small_market(n, objective) for n in range(fleets)]
        for name, markets in cases.items():
            tuned, quick = np.transpose([_shares(market) for market in markets])
            met = objective != "qoe" or tuned.min() >= TARGET
            all_met &= met
            print(
                f"{objective}, {name}: tuned {tuned.mean():.1%} (least {tuned.min():.1%}), "
                f"quick {quick.mean():.1%} (least {quick.min():.1%}){' MISSED' * (not met)}",
                flush=True,
            )
    return int(not all_met)


def _shares(market: Market) -> list[float]:
    chain = Chain.of_market(market)
    optimum = chain.optimum()
    plans = Plan(market), Plan.quick(market)
    return [chain.value_of(plan.stock(), market.price_scale) / optimum for plan in plans]


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:2])))
