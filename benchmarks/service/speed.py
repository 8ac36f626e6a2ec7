"""The speed of the allocator alone, and of the command line."""

import subprocess
import time
from collections import deque
from itertools import product
from statistics import median

from benchmarks.support import driver
from benchmarks.support.harness import (
    REGION,
    report,
    scratch,
    write_config,
)
from broker.allocator.allocator import Allocator
from broker.allocator.commands import Configure, FromGateway
from broker.allocator.events import LeaseGranted
from broker.config.reader import read_config
from broker.planning.plans import build_plan
from fogwire.messages import Allocate, Release
from tests.servers.service import FOGBROKER

DECISIONS = 100_000


def allocator() -> None:
    for vmis, policy, deadlines in product((100, 10_000), ("steady", "window"), ("hard", "soft")):
        with scratch() as folder:
            path = write_config(folder, vmis, policy=policy, deadlines=deadlines, load=0.5)
            config = read_config(path)[REGION]
        began = time.perf_counter()
        plan = build_plan(config)
        build_s = time.perf_counter() - began
        name = f"{vmis:,} VMIs, {policy}, {deadlines}"
        report(f"{name}: table", f"{build_s:.1f} s", "under 10 s", build_s < 10)
        least = 40_000 if vmis == 100 else 10_000
        for aim, target in ((0.26, f"{least:,} or more"), (1.0, "")):
            per_s, share = sorted(_decide(Configure(config, plan), aim) for _ in range(3))[1]
            figure = f"{per_s:,.0f} ({share:.0%} granted)"
            met = not target or (per_s >= least and share >= 0.25)
            report(f"{name}: decisions a second", figure, target, met)


def _decide(configure: Configure, aim: float) -> tuple[float, float]:
    """Decide requests with the clock running. Releases take their time, and are not counted.

    A tenth of the fleet stays leased, or more where that keeps the share granted down to `aim`.
    """
    deadlines = driver.deadlines_ms(DECISIONS)
    requests = [Allocate(request_id=str(n), deadline_ms=ms) for n, ms in enumerate(deadlines)]
    handle, held = Allocator(configure, 0.0).handle, deque[str]()
    least_held, granted = len(configure.config.vmis) // 10, 0
    began = time.perf_counter()
    for number, request in enumerate(requests):
        now = number / 10_000
        for event in handle(FromGateway("mqtt", "g", request), now):
            if type(event) is LeaseGranted:
                held.append(event.lease.lease_id)
                granted += 1
        if len(held) > least_held and granted < aim * number:
            handle(FromGateway("mqtt", "g", Release(lease_id=held.popleft())), now)
    return DECISIONS / (time.perf_counter() - began), granted / DECISIONS


def command_line() -> None:
    times_s = []
    for _ in range(9):
        began = time.perf_counter()
        subprocess.run([*FOGBROKER, "--help"], check=True, capture_output=True)
        times_s.append(time.perf_counter() - began)
    report("fogbroker --help", f"{median(times_s):.2f} s", "under 0.3 s", median(times_s) < 0.3)
