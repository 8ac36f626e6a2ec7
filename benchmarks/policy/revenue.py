"""What each policy earns on the reference fleet, as the tables of docs/policies.md.

Run it as `python -m benchmarks.policy.revenue [--trace FILE] [PART ...]`. It takes about ten
minutes, and exits with 1 if a target is missed.
"""

import argparse
import sys
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np

from benchmarks.policy.markets import (
    CLASSES,
    EXPONENTIAL,
    market_at,
    poisson_times,
    sales,
    simulate,
)
from loadgen.traffic.traces import read_trace
from policy import Market, Offer, Plan
from policy.menus.hard_cutoffs import FAMILIES
from policy.menus.market_tables import Tables
from policy.tuning.search import best_shape
from policy.units import Floats

REQUESTS = 600_000
HARD_REQUESTS = 400_000
DEMANDS = {"exponential": EXPONENTIAL, "classes": CLASSES}
HARD_FLOORS = {
    ("window", 120): (64.8, 21.2),
    ("window", 1_200): (112.0, 74.2),
    ("steady", 100): (52.6, 17.6),
    ("steady", 1_000): (102.5, 71.9),
}
"""An earlier measurement of the simple menu, for each demand. 97% of each is the target."""
Row = tuple[Sequence[object], bool]


class SimpleMenu:
    """The baseline: each soft cutoff capped at ρ·q, at a blend of the soft price and q·y."""

    def __init__(self, soft: Plan, rho: float, blend: float) -> None:
        market = self._market = soft.market
        self._stock = soft.stock()
        self.take, self.give_back = self._stock.take, self._stock.give_back
        self._blend = blend
        self._caps = rho * market.qualities
        if market.demand.deadlines_ms:
            classes = market.demand.urgencies
            self._caps = classes[classes[1:].searchsorted(market.qualities, side="right")]

    def offer(self, deadline_ms: float, elapsed_s: float) -> Offer | str:
        market = self._market
        moment = market.arrivals_left(elapsed_s) if market.policy == "window" else 0
        _, heads, cutoffs, _ = self._stock.posted(moment)
        qualities, cutoffs = market.qualities[heads], np.minimum(cutoffs, self._caps[heads])
        steps = (qualities - np.append(qualities[1:], 0.0)) * cutoffs
        prices = (1 - self._blend) * steps[::-1].cumsum()[::-1] + self._blend * qualities * cutoffs
        gains = (qualities / deadline_ms - prices)[qualities >= 1 / deadline_ms]
        if not len(gains) or gains.max() < -1e-9:
            return "below_threshold"
        rank = int(np.argmax(gains >= gains.max() - 1e-9))
        return Offer(int(heads[rank]), float(prices[rank]), qualities[rank] / deadline_ms, True)


def per_second(plan: Plan, amount: float) -> float:
    return amount / 3600 if plan.market.policy == "steady" else amount


def steady() -> Iterator[Row]:
    yield ["Load", "Bound", "`steady`", "`steady`, lognormal holds", "`window`"], True
    for load in (10, 100, 300, 1_000):
        plan = Plan(market_at("steady", load, deadlines="soft"))
        bound, requests = per_second(plan, plan.bound()), max(REQUESTS, 2_000 * load)
        earned = [simulate(plan.market, plan.stock(), requests, hold_sigma=s) for s in (0, 1)]
        paper = Plan(replace(plan.market, policy="window", window_s=24.0))
        shares = [f"{each} ({each.revenue / bound:.1%})" for each in earned]
        row = [
            f"{load:,}",
            f"{bound:.1f}",
            *shares,
            simulate(paper.market, paper.stock(), REQUESTS),
        ]
        yield row, all(each.revenue >= 0.98 * bound for each in earned)


def hard() -> Iterator[Row]:
    yield ["Demand", "Policy", "Load", "Simple", "Fluid", "Capped", "Served", "Bound"], True
    for (at, name), ((policy, load), floors) in product(enumerate(DEMANDS), HARD_FLOORS.items()):
        market = market_at(policy, load, demand=DEMANDS[name])
        plan, tables = Plan(market), Tables(market)
        stocks = [*(tables.stock(best_shape(tables, (each,))) for each in FAMILIES), plan.stock()]
        *families, served = (simulate(market, stock, HARD_REQUESTS) for stock in stocks)
        simple = simulate(market, _best_simple_menu(market), HARD_REQUESTS)
        others = (f"{each.revenue:.1f}" for each in (simple, *families))
        row = [name, f"`{policy}`", f"{load:,}", *others, f"{served} ({plan.tuning['family']})"]
        met = served.misses == 0 and served.revenue >= 0.97 * floors[at]
        yield [*row, f"{per_second(plan, plan.bound()):.1f}"], met


def _best_simple_menu(market: Market) -> SimpleMenu:
    soft = Plan(replace(market, deadlines="soft"))
    rhos = (1.0,) if market.demand.deadlines_ms else (0.7, 0.8, 0.9, 0.97)
    best = max(
        product(rhos, (0.0, 0.5, 1.0)),
        key=lambda menu: simulate(market, SimpleMenu(soft, *menu), 15_000, seed=1).revenue,
    )
    return SimpleMenu(soft, *best)


def wrong_rate() -> Iterator[Row]:
    yield ["Policy", "Deadlines", "Demand", "True rate half", "True rate double"], True
    for policy, deadlines, name in _cases():
        planned = Plan(market_at(policy, 300, deadlines=deadlines, demand=DEMANDS[name]))
        row: list[object] = [f"`{policy}`", deadlines, name]
        for rate in (150.0, 600.0):
            true = replace(planned.market, rates_per_s=(rate,))
            got, best = (simulate(true, p.stock(), REQUESTS // 3) for p in (planned, Plan(true)))
            row.append(
                f"{got.revenue:.1f} of {best.revenue:.1f} ({got.revenue / best.revenue:.0%})"
            )
        yield row, True


def bursts(trace: Path) -> Iterator[Row]:
    """The trace's arrival times beside Poisson ones, with 300 requests a window or a mean hold."""
    yield ["Policy", "Deadlines", "Demand", "Poisson", "The trace"], True
    times_s = read_trace(trace).times_s
    times_s = (times_s - times_s[0]) / np.ptp(times_s) * len(times_s) / 300
    for policy, deadlines, name in _cases():
        plan = Plan(market_at(policy, 300, deadlines=deadlines, demand=DEMANDS[name]))
        smooth = _replayed(plan, [poisson_times(300, times_s[-1], seed) for seed in range(20)])
        bursty = _replayed(plan, [times_s] * 20)
        earned = (f"{smooth:.1f}", f"{bursty:.1f} ({bursty / smooth:.0%})")
        yield [f"`{policy}`", deadlines, name, *earned], True


def _replayed(plan: Plan, runs: list[Floats]) -> float:
    revenue = sum(
        offer.price
        for seed, times_s in enumerate(runs)
        for _, offer in sales(plan.market, plan.stock(), times_s, seed)
    )
    return revenue / sum(float(times_s[-1]) for times_s in runs)


def _cases() -> Iterator[tuple[str, str, str]]:
    for policy in ("window", "steady"):
        yield from ((policy, "soft", "exponential"), *((policy, "hard", name) for name in DEMANDS))


def main() -> int:
    parts = {"steady": steady(), "hard": hard(), "wrong-rate": wrong_rate()}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"{', '.join(parts)} or bursts")
    parser.add_argument("--trace", type=Path, help="the arrival times for the part named bursts")
    arguments = parser.parse_args()
    if arguments.trace:
        parts["bursts"] = bursts(arguments.trace)
    if unknown := set(arguments.parts) - parts.keys():
        parser.error(f"{unknown.pop()} is not a part, or needs --trace")
    all_met = True
    for part in arguments.parts or parts:
        print(f"\n{part}")
        for row, met in parts[part]:
            all_met &= met
            print("| " + " | ".join(map(str, row)) + " |" + " MISSED" * (not met), flush=True)
    return int(not all_met)


if __name__ == "__main__":
    sys.exit(main())
