"""How long a plan takes to build and an offer to make, in CPU time, under every policy.

Run it as `python -m benchmarks.policy.speed`. It exits with 1 if a plan takes 10 s or more.
"""

import pickle
import random
import sys
import time
from itertools import product

import numpy as np

from benchmarks.policy.markets import CLASSES, EXPONENTIAL, REFERENCE_MS, market_at
from policy import Plan

OFFERS = 40_000
MOST_BUILD_S = 10.0


def microseconds_an_offer(plan: Plan) -> float:
    """With one request in four granted and later released, and the window's clock running."""
    market, stock, dice = plan.market, plan.stock(), random.Random(0)
    deadlines_ms = (1 / market.demand.sample(np.random.default_rng(0), OFFERS)).tolist()
    held = dice.sample(range(len(market.delays_ms)), len(market.delays_ms))
    free = [held.pop() for _ in range(len(held) // 2)]
    for index in held:
        stock.take(index)
    began = time.process_time()
    for number, deadline_ms in enumerate(deadlines_ms):
        stock.offer(deadline_ms, number / OFFERS)
        # Leases are forced, so that every policy's state changes equally often.
        if number % 2:
            source, target = (free, held) if number % 4 == 1 else (held, free)
            at = dice.randrange(len(source))
            source[at], source[-1] = source[-1], source[at]
            target.append(source.pop())
            (stock.take if target is held else stock.give_back)(target[-1])
    return (time.process_time() - began) / OFFERS * 1e6


def main() -> int:
    large_ms = tuple(np.sort(np.random.default_rng(0).uniform(0.4, 1.9, 10_000)))
    slowest_s = 0.0
    print("| VMIs | Policy | Deadlines | Build | Size | Offer |")
    for delays_ms, policy, deadlines in product(
        (REFERENCE_MS, large_ms), ("window", "steady"), ("soft", "hard")
    ):
        figures = []
        for demand, load_each in product((EXPONENTIAL, CLASSES), (2.4, 240)):
            settings = {"delays_ms": delays_ms, "demand": demand, "deadlines": deadlines}
            began = time.process_time()
            plan = Plan(market_at(policy, load_each * len(delays_ms), **settings))
            build_s = time.process_time() - began
            figures.append((build_s, len(pickle.dumps(plan)) / 1e6, microseconds_an_offer(plan)))
        build_s, size_mb, offer_us = np.max(figures, axis=0)
        slowest_s = max(slowest_s, build_s)
        print(
            f"| {len(delays_ms):,} | `{policy}` | {deadlines} | {build_s:.2f} s | {size_mb:.1f} MB "
            f"| {offer_us:.0f} µs |",
            flush=True,
        )
    return int(slowest_s >= MOST_BUILD_S)


if __name__ == "__main__":
    sys.exit(main())
