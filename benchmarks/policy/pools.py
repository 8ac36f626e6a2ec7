"""Prices by pool against their targets: what they give from a cold start, and what they cost.

Run it as `python -m benchmarks.policy.pools [PART ...]`. The parts are small, large, fairness,
planning and decisions. The first three run the service's allocator and learner in virtual time,
with the region told nothing of its demand. It takes some minutes, and exits with 1 on a miss.
"""

import random
import sys
import time
from collections.abc import Callable, Sequence
from functools import partial
from statistics import fmean

import numpy as np
from msgspec.structs import replace

from benchmarks.policy.sites import HOLD_S, chain_of, city, one_box, small_site, traffic_of
from benchmarks.support import harness
from benchmarks.support.harness import report
from broker.config.model import DemandConfig, RegionConfig, SampledRequest
from broker.planning.plans import adjust_plan, basis_of, build_plan, build_quick_plan
from fogsim.simulation.fastest_free import fastest_free
from fogsim.simulation.placed_requests import PlacedRequests
from fogsim.simulation.virtual_time import VirtualRegion
from policy import Offer
from policy.market import Objective
from policy.price_plan import PricePlan
from policy.strategies import DECLINED, Sales

_SITES, _REQUESTS_A_SITE = 20, 30_000
_CITY_HOLDS, _FILLING_HOLDS = 20, 3
"""An empty fleet grants more than it can keep up, so the holds in which it fills do not count."""
_OBJECTIVES: tuple[Objective, ...] = ("qoe", "revenue")


def from_cold(told: RegionConfig, count: int) -> tuple[PlacedRequests, Sales]:
    virtual = VirtualRegion(replace(told, demand=DemandConfig(learn=True), services={}), None)
    decisions = virtual.decide(virtual.requests(traffic_of(told, count)), lambda _: None)
    return decisions.requests, decisions.sales


def a_hold(
    told: RegionConfig, requests: PlacedRequests, sales: Sales, first: int = 0
) -> dict[Objective, float]:
    """The QoE and the revenue of a mean hold's requests."""
    load = told.demand.rates_per_s[0] * HOLD_S
    qoes = requests.delays_and_qoes(told, sales)[1]
    return {"qoe": load * qoes[first:].mean(), "revenue": load * sales.prices[first:].mean()}


def small() -> None:
    for objective, mean, least in zip(_OBJECTIVES, (0.97, 0.92), (0.93, 0.0), strict=True):
        shares: dict[str, list[float]] = {"cold": [], "told": [], "quick": [], "fastest": []}
        for seed in range(_SITES):
            told = small_site(seed, objective)
            chain = chain_of(told)
            values = {
                "cold": a_hold(told, *from_cold(told, _REQUESTS_A_SITE))[objective],
                "told": chain.value_of(build_plan(told).stock(), told.price_scale),
                "quick": chain.value_of(build_quick_plan(told).stock(), told.price_scale),
                "fastest": chain.fastest_that_fits(),
            }
            optimum = chain.optimum()
            for name, value in values.items():
                shares[name].append(value / optimum)
        text = {name: f"{fmean(each):.1%}, least {min(each):.1%}" for name, each in shares.items()}
        met = fmean(shares["cold"]) >= mean and min(shares["cold"]) >= least
        target = f"{mean:.0%}" + f", none under {least:.0%}" * bool(least)
        report(f"{objective} from a cold start, of the exact optimum", text["cold"], target, met)
        report("  told its demand", text["told"])
        report("  told its demand, with a quick plan", text["quick"])
        if objective == "qoe":
            report("  the fastest free VMI that fits", text["fastest"])


def large() -> None:
    for load, target in ((1_000, 0.9), (4_000, 0.83)):
        told = city(load)
        bound, first = build_quick_plan(told).bound() * HOLD_S / 3600, _FILLING_HOLDS * load
        requests, sales = from_cold(told, _CITY_HOLDS * load)
        share = a_hold(told, requests, sales, first)["qoe"] / bound
        name = f"QoE at a load of {load:,}, of the fluid bound"
        report(name, f"{share:.1%}", f"{target:.0%}", share >= target)
        plain = a_hold(told, requests, fastest_free(told, requests), first)["qoe"] / bound
        report("  the fastest free VMI that fits", f"{plain:.1%}")


def fairness() -> None:
    for objective in _OBJECTIVES:
        requests, sales = from_cold(one_box(objective), 200_000)
        granted, prices = [], []
        for service in ("control", "vision"):
            own = sales.vmis[requests.places.services == service] != DECLINED
            granted.append(own.mean())
            prices.append(sales.prices[requests.places.services == service][own].mean())
        shares = f"{granted[0]:.0%} and {granted[1]:.0%}"
        name = f"{objective}: granted of a quick service, and of one a hundred times slower"
        report(name, shares, "within a third", min(granted) >= max(granted) * 2 / 3)
        ratio = prices[1] / prices[0]
        report("  the slow one's mean price", f"{ratio:.2f}x", "within 3x", 1 / 3 < ratio < 3)


def _cpu_s(work: Callable[[RegionConfig], object], region: RegionConfig) -> float:
    began = time.process_time()
    work(region)
    return time.process_time() - began


def planning() -> None:
    build_quick_plan(city(100, nodes=20))
    for objective in _OBJECTIVES:
        site = city(4_000, objective)
        plan, took_s = build_quick_plan(site), _cpu_s(build_plan, site)
        report(f"{objective}: a tuned plan of 2,000 VMIs", f"{took_s:.2f} s", "5 s", took_s < 5)
        report("  a quick one", f"{_cpu_s(build_quick_plan, site):.2f} s")
        adjust = partial(adjust_plan, basis=basis_of(plan))
        report("  an adjusted one", f"{_cpu_s(adjust, site):.2f} s")
        for what, sizes in (
            ("20 nodes to 200", [(20, 30), (200, 30)]),
            ("100 nodes to 1,000", [(100, 30), (1_000, 30)]),
            ("25 zones to 250", [(200, 25), (200, 250)]),
        ):
            few_s, many_s = (
                _cpu_s(build_plan, city(20 * nodes, objective, nodes=nodes, zones=zones))
                for nodes, zones in sizes
            )
            text = f"{many_s / few_s:.1f}x, {many_s:.2f} s"
            report(f"  from {what}", text, "about 10x", many_s < 12 * few_s)


def _microseconds_a_decision(plan: PricePlan, kinds: Sequence[SampledRequest], held: int) -> float:
    """Each grant ends a random lease, so that half the fleet stays leased."""
    stock, dice, vmis = plan.stock(), random.Random(0), len(plan.market.delays_ms)
    leased = dice.sample(range(vmis), held)
    for index in leased:
        stock.take(index)
    began = time.process_time()
    for kind in kinds:
        offer = stock.offer(kind.deadline_ms, zone=kind.zone, service=kind.service)
        if isinstance(offer, Offer):
            at = dice.randrange(held)
            stock.take(offer.index)
            stock.give_back(leased[at])
            leased[at] = offer.index
    return (time.process_time() - began) / len(kinds) * 1e6


def decisions() -> None:
    site = city(1_000)
    kinds = random.Random(0).choices(site.demand.requests, k=10_000)
    # The same VMIs and deadlines, as the first zone sees `control`.
    delays_ms = sorted(
        site.zones[vmi.node]["zone-0"] + (vmi.services_ms or {})["control"] for vmi in site.vmis
    )
    vmis = [
        replace(vmi, delay_ms=delay_ms, services_ms=None)
        for vmi, delay_ms in zip(site.vmis, delays_ms, strict=True)
    ]
    cases = (
        (build_plan(site), kinds),
        (
            build_plan(replace(site, vmis=tuple(vmis))),
            [replace(kind, zone=None, service=None) for kind in kinds],
        ),
    )
    rounds = [[_microseconds_a_decision(*case, 1_000) for case in cases] for _ in range(7)]
    pools_us, cutoffs_us = np.median(rounds, axis=0)
    target = f"{cutoffs_us:.1f} µs among cutoffs"
    report("a decision at 200 nodes", f"{pools_us:.1f} µs", target, pools_us <= cutoffs_us)


PARTS = {part.__name__: part for part in (small, large, fairness, planning, decisions)}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - PARTS.keys():
        sys.exit(f"there is no part {unknown.pop()!r}; the parts are {', '.join(PARTS)}")
    for chosen in sys.argv[1:] or PARTS:
        print(chosen, flush=True)
        PARTS[chosen]()
    sys.exit(f"Missed: {'; '.join(harness.missed)}" if harness.missed else 0)
