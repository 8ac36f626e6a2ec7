"""A fleet that announces itself: how soon its VMIs are for sale, and what its changes cost."""

import asyncio
import contextlib
import os
import threading
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import product
from pathlib import Path
from statistics import median

from benchmarks.support import driver
from benchmarks.support.driver import DriverRun
from benchmarks.support.harness import (
    LAST_RELEASE,
    REGION,
    report,
    scratch,
    service_for,
    write_config,
)
from benchmarks.support.simulated_nodes import VMIS_A_NODE, SimulatedNodes, publish
from fogwire import Gateway, MqttServer, Node, Quoted
from tests.servers.mosquitto import Mosquitto
from tests.servers.service import Service

_PATIENCE_S = 120.0
_SPAN_S, _ROUND_S, _CALM_ROUND_S = 30.0, 12, 4
_MOST_TRIES = 20


def joining() -> None:
    with Mosquitto() as mosquitto:
        server = MqttServer.from_url(mosquitto.url, {})
        _one_joins(server)
        _many_join(server)


@contextlib.contextmanager
def _open_region(
    server: MqttServer, *, configured: bool = False, release: bool = False, name: str = REGION
) -> Iterator[Service]:
    """With the reference fleet and its demand, or else empty, and learning its demand."""
    with scratch() as folder:
        config, table = write_config(folder), f"[regions.{name}]"
        text = config.read_text() if configured else table
        config.write_text(text.replace(table, f"{table}\nopen_fleet = true\n"))
        with service_for(config, server, release=release) as service:
            yield service


def _one_joins(server: MqttServer) -> None:
    async def join(number: int) -> float:
        """It is the fastest yet, so a quote names it as soon as it is for sale."""
        name, vmis = f"new-{number}", dict.fromkeys("abcd", 0.1 / (number + 1))
        async with Gateway(server, REGION, "bench") as gateway, asyncio.timeout(_PATIENCE_S):
            began = time.monotonic()
            async with Node(server, REGION, name, vmis=vmis):
                while True:
                    offer = await gateway.quote(0.1 + vmis["a"] * 1.1)
                    if isinstance(offer, Quoted) and offer.node == name:
                        return time.monotonic() - began
                    await asyncio.sleep(0.005)

    with _open_region(server, configured=True):
        waits_s = [asyncio.run(join(number)) for number in range(10)]
    report("a node joins 100 VMIs: median wait to be for sale", f"{median(waits_s):.2f} s")
    worst_s = max(waits_s)
    report("the longest of 10", f"{worst_s:.2f} s", "under 3 s", worst_s < 3)


def _many_join(server: MqttServer, count: int = 500) -> None:
    announcements = SimulatedNodes(REGION, count).announcements()

    def join(service: Service) -> float:
        time.sleep(1)
        began = time.monotonic()
        publish(server, announcements)
        while _region(service)["vmis_in_service"] < count * VMIS_A_NODE:
            if time.monotonic() > began + _PATIENCE_S:
                break
            time.sleep(0.5)
        return time.monotonic() - began

    waits_s, slowest_ms = defaultdict(list), defaultdict(list)
    for _, release in product(range(3), (False, True)):
        with _open_region(server, release=release) as service, ThreadPoolExecutor(1) as apart:
            joined = apart.submit(join, service)
            run = driver.at_rate(server, REGION, 100, 2 * _PATIENCE_S, joined.done)
        waits_s[release].append(joined.result())
        slowest_ms[release].append(run.latency_ms(1))
    wait_s = median(waits_s[False])
    figure = f"{count} nodes of {VMIS_A_NODE} VMIs at once: all for sale in"
    report(figure, f"{wait_s:.1f} s", "under 15 s", wait_s < 15)
    ours_ms, old_ms = median(slowest_ms[False]), median(slowest_ms[True])
    figure = f"the slowest answer meanwhile, ours / {LAST_RELEASE}'s"
    report(figure, f"{ours_ms:.0f} / {old_ms:.0f} ms", "a fifth", ours_ms <= old_ms / 5)


def heartbeats(count: int = 1000) -> None:
    """This version and the last release hear the same heartbeats at the same time."""
    for noise in (0.0, 0.1):
        with contextlib.ExitStack() as stack, ThreadPoolExecutor(1) as apart:
            server = MqttServer.from_url(stack.enter_context(Mosquitto()).url, {})
            # Each is deaf to the other, so that neither stands back as a second seller.
            other = MqttServer.from_url(stack.enter_context(Mosquitto()).url, {})
            pids = [
                stack.enter_context(_open_region(each, release=each is other)).pid
                for each in (server, other)
            ]
            stop = threading.Event()
            beating = apart.submit(asyncio.run, _beat((server, other), count, noise, stop))
            try:
                for span in ("the first 30 s", "the next 30 s", "the third 30 s"):
                    before_s = [_cpu_s(pid) for pid in pids]
                    time.sleep(_SPAN_S)
                    ours, old = (
                        (_cpu_s(p) - s) / _SPAN_S for p, s in zip(pids, before_s, strict=True)
                    )
                    figure = f"{count:,} nodes, {noise:.0%} noise, {span}: ours / {LAST_RELEASE}'s"
                    target = "half" if "third" in span else ""
                    report(figure, f"{ours:.1%} / {old:.1%}", target, not target or ours <= old / 2)
            finally:
                stop.set()
            beating.result()


async def _beat(
    servers: Sequence[MqttServer], count: int, noise: float, stop: threading.Event
) -> None:
    await asyncio.gather(*(SimulatedNodes(REGION, count).beat(s, noise, stop) for s in servers))


def replanning() -> None:
    for region, zoned in ((REGION, False), (driver.ZONED, True)):
        with Mosquitto() as mosquitto:
            server = MqttServer.from_url(mosquitto.url, {})
            with _open_region(server, name=region) as service:
                _replan(server, service, region, SimulatedNodes(region, 1000, zoned=zoned))


def _replan(server: MqttServer, service: Service, region: str, nodes: SimulatedNodes) -> None:
    """Calm rounds alternate with rounds in which a VMI leaves the fleet twice a second."""
    publish(server, nodes.announcements())
    numbers = iter(range(nodes.count))

    def change_the_fleet() -> None:
        for _ in range(2 * _ROUND_S):
            publish(server, [nodes.announcement(next(numbers), vmis=VMIS_A_NODE - 1)])
            time.sleep(0.5)

    def calm_round() -> DriverRun:
        """The first in which no plan was built or tuned, which the learner can ask for too."""
        for _ in range(_MOST_TRIES):
            before = _planning_done(service)
            run = driver.at_rate(server, region, 1000, _CALM_ROUND_S)
            if _planning_done(service) == before:
                return run
        raise RuntimeError(f"the region planned in each of {_MOST_TRIES} rounds")

    driver.at_rate(server, region, 1000, _SPAN_S)
    runs = defaultdict(list)
    with ThreadPoolExecutor(1) as apart:
        for _ in range(3):
            runs[False].append(calm_round())
            apart.submit(change_the_fleet)
            runs[True].append(driver.at_rate(server, region, 1000, _ROUND_S))
    calm_ms, busy_ms = (median(r.latency_ms(0.99) for r in runs[each]) for each in (False, True))
    name = f"10,000 VMIs, {'pools' if region == driver.ZONED else 'cutoffs'}"
    figure = f"{busy_ms:.1f} / {calm_ms:.1f} ms"
    report(f"{name}: p99 while planning / calm", figure, "within 3x", busy_ms <= 3 * calm_ms)
    report(f"{name}: the slowest answer", f"{max(r.latency_ms(1) for r in runs[True]):.0f} ms")
    report(f"{name}: plans in all", f"{service.metric('fogbroker_plans_total'):.0f}")


def _planning_done(service: Service) -> tuple[float, float]:
    return service.metric("fogbroker_plans_total"), sum(map(_cpu_s, _children(service.pid)))


def _region(service: Service) -> dict[str, int]:
    region: dict[str, int] = service.status()["regions"][REGION]
    return region


def _cpu_s(pid: int) -> float:
    """With that of its children, living or not, in which it searches for plans."""
    try:
        ticks = Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2].split()[11:15]
        children = _children(pid)
    except OSError:
        return 0.0
    return sum(map(int, ticks)) / os.sysconf("SC_CLK_TCK") + sum(map(_cpu_s, children))


def _children(pid: int) -> list[int]:
    return list(map(int, Path(f"/proc/{pid}/task/{pid}/children").read_text().split()))
