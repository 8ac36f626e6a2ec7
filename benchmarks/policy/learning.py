"""What learning costs, in revenue against a region that was told the truth, and in time.

Run it as `python -m benchmarks.policy.learning [PART ...] [--trace FILE ...]`. The parts are cold,
change and cost, and each `--trace` adds one. All but cost run the simulator, and so the
service's allocator and learner. It takes some minutes, and exits with 1 if a target is missed.
"""

import argparse
import sys
import time
from collections import deque
from pathlib import Path
from statistics import fmean

import numpy as np
from msgspec.structs import replace

from benchmarks.policy.learning_markets import drawn, learning, seeded_region, with_fleet
from benchmarks.support import harness
from benchmarks.support.harness import report
from broker.allocator.allocator import Allocator
from broker.allocator.commands import Configure, FromGateway, ReviewDemand
from broker.allocator.events import LeaseGranted
from broker.allocator.plan_inputs import PlanInputs
from broker.config.model import RegionConfig
from broker.learning.learner import Learner
from broker.learning.observations import HeardLease, HeardRequest
from broker.planning.plans import build_plan
from broker.sheets.format import SheetFormat
from fogsim.simulation.virtual_time import VirtualRegion
from fogwire.messages import Allocate, Release
from loadgen.traffic.traces import read_trace
from loadgen.traffic.traffic import Traffic, trace_traffic
from policy.units import Floats

_LOADS_FOR_EACH_VMI = (0.6, 0.6, 2, 2, 5, 5, 12, 12)


def paid(region: RegionConfig, traffic: Traffic) -> Floats:
    virtual = VirtualRegion(region, None if region.demand.learn else build_plan(region))
    return virtual.decide(virtual.requests(traffic), lambda _: None).sales.prices


def joined(*parts: Traffic) -> Traffic:
    columns = np.hstack([(part.times_s, part.deadlines_ms, part.holds_s) for part in parts])
    return Traffic(*np.ascontiguousarray(columns[:, columns[0].argsort(kind="stable")]))


def summarise(name: str, shares: list[float], mean: float, least: float) -> None:
    value = f"{fmean(shares):.1%}, least {min(shares):.1%}"
    met = fmean(shares) >= mean and min(shares) >= least
    report(name, value, f"{mean:.0%}, none under {least:.0%}", met)


def cold() -> None:
    shares = []
    for seed in range(16):
        region = seeded_region(seed)
        traffic = drawn(region, 12_000, seed)
        shares.append(paid(learning(region), traffic).sum() / paid(region, traffic).sum())
    summarise("16 markets, from a cold start", shares, 0.98, 0.96)


def change() -> None:
    """Another market's deadlines and rate take over the same fleet."""
    shares = []
    for seed in range(12):
        before = seeded_region(seed)
        after = with_fleet(seeded_region(seed + 14 + seed % 3), before)
        first = drawn(before, 5000, seed)
        traffic = joined(first, drawn(after, 7000, seed + 100, float(first.times_s[-1])))
        learnt, told = (paid(each, traffic)[6000:].sum() for each in (learning(before), after))
        shares.append(learnt / told)
    summarise("12 changes, from 1,000 requests after each", shares, 0.95, 0.95)


def traces(paths: list[Path]) -> None:
    """A trace with holds gets fleets to suit its load, and one without gets holds to suit."""
    means = []
    for path in paths:
        with path.open(encoding="utf-8") as file:
            headings = (("hold_s", "duration"),) * ("duration" in file.readline().split(","))
        trace, shares = read_trace(path, SheetFormat(headings=headings)), []
        rate_per_s = len(trace.times_s) / float(trace.times_s[-1] - trace.times_s[0])
        for seed, load_each in enumerate(_LOADS_FOR_EACH_VMI):
            region = seeded_region(seed)
            if np.isnan(trace.holds_s).all():
                hold_s = load_each * len(region.vmis) / rate_per_s
            else:
                hold_s = float(np.nanmean(trace.holds_s))
                region = seeded_region(seed, max(round(rate_per_s * hold_s / load_each), 2))
            demand = replace(region.demand, rates_per_s=(rate_per_s,), mean_hold_s=hold_s)
            region = replace(region, demand=demand)
            traffic = trace_traffic(region, trace, seed)
            shares.append(paid(learning(region), traffic).sum() / paid(region, traffic).sum())
        summarise(f"{path.name}, 8 markets", shares, 0.9, 0.9)
        means.append(fmean(shares))
    summarise("the traces together", means, 0.97, 0.9)


class _Deaf(Learner):
    def hear(self, service: str | None, request: HeardRequest) -> None:
        pass

    def lease_ended(self, service: str | None, lease: HeardLease) -> None:
        pass


def cost() -> None:
    """The allocator alone, in batches of 50 commands, beside one whose learner hears nothing."""
    for seed in (2, 3):
        region = seeded_region(seed, 100)
        configure = Configure(region, build_plan(region))
        deadlines_ms = drawn(region, 20_000, seed).deadlines_ms.tolist()
        spent = [
            [_cpu_s(configure, kind, deadlines_ms) for kind in (Learner, _Deaf)] for _ in range(15)
        ]
        share = float(np.median([1 - deaf_s / hearing_s for hearing_s, deaf_s in spent]))
        name = f"{'smooth deadlines' if seed % 2 else 'classes'}: commands a second lost"
        report(name, f"{share:.1%}", "under 5%", share < 0.05)


def _cpu_s(configure: Configure, kind: type[Learner], deadlines_ms: list[float]) -> float:
    """The clock runs as it does in `speed.allocator`."""
    plan_inputs = PlanInputs(configure.config)
    plan_inputs.learner = kind(learning(configure.config))
    handle, held = (
        Allocator(configure, 0.0, plan_inputs=plan_inputs).handle,
        deque[tuple[str, str]](),
    )
    commands = [
        FromGateway("mqtt", f"g{n % 20}", Allocate(request_id=str(n), deadline_ms=deadline_ms))
        for n, deadline_ms in enumerate(deadlines_ms)
    ]
    began = time.process_time()
    for number, command in enumerate(commands):
        now = number / 10_000
        for event in handle(command, now):
            if type(event) is LeaseGranted:
                held.append((command.gateway, event.lease.lease_id))
        if len(held) > 30:
            gateway, lease_id = held.popleft()
            handle(FromGateway("mqtt", gateway, Release(lease_id=lease_id)), now)
        if number % 50 == 0:
            handle(ReviewDemand(), now)
    return time.process_time() - began


if __name__ == "__main__":
    parts = {part.__name__: part for part in (cold, change, cost)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*")
    parser.add_argument("--trace", action="append", type=Path, default=[])
    given = parser.parse_args()
    if unknown := set(given.parts) - parts.keys():
        parser.error(f"there is no part {min(unknown)!r}; the parts are {', '.join(parts)}")
    for part in given.parts or (() if given.trace else parts):
        parts[part]()
    if given.trace:
        traces(given.trace)
    sys.exit(f"Missed: {'; '.join(harness.missed)}" if harness.missed else 0)
