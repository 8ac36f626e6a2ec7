"""Throughput and latency on each transport, beside an echo, in alternating rounds of one run."""

import contextlib
import csv
from collections import defaultdict
from collections.abc import Mapping
from functools import partial
from itertools import product
from statistics import median

from benchmarks.support import driver, echo
from benchmarks.support.cpu_time import processor_s
from benchmarks.support.driver import DriverRun
from benchmarks.support.harness import (
    IN_FLIGHT,
    LAST_RELEASE,
    REFERENCE_FLEET,
    REGION,
    echo_on,
    report,
    scratch,
    service_for,
    write_config,
)
from benchmarks.support.simulated_nodes import SimulatedNodes, publish
from fogwire.messages import AnnouncedVmi, Up
from fogwire.protocol.codec import encode
from fogwire.protocol.topics import Address
from fogwire.transport.link import Outgoing
from fogwire.transport.servers import KafkaServer, MqttServer, Server
from tests.servers.kafka import Kafka
from tests.servers.mosquitto import Mosquitto
from tests.servers.service import Service
from tests.servers.waiting import eventually

ROUNDS, ROUND_S = 9, 3.0
ARRIVALS_PER_S = 1_500

_OPEN = "open"
_OPEN_CONFIG = f"""
[regions.{_OPEN}]
open_fleet = true
other_delay_ms = 0.1
lease_ttl = "5m"
node_timeout = "1h"
billing = {{ currency = "EUR", price = 2.5, at_ms = 1, per = "1h" }}
"""
_RELEASED = "released"
_NAMES = {
    echo.REGION: "the echo",
    _RELEASED: f"{LAST_RELEASE}, told its demand",
    REGION: "told its demand",
    _OPEN: "open, learning, billing",
    driver.ZONED: "30 zones and 2 services",
}


def mqtt() -> None:
    with contextlib.ExitStack() as stack:
        enter = stack.enter_context
        server = MqttServer.from_url(enter(Mosquitto()).url, {})
        told = enter(service_for(write_config(enter(scratch())), server))
        old_config = write_config(enter(scratch()), name=_RELEASED)
        others = {_RELEASED: enter(service_for(old_config, server, release=True))}
        for name, announcements in (
            (_OPEN, _reference_fleet()),
            (driver.ZONED, SimulatedNodes(driver.ZONED, 10, zoned=True).announcements()),
        ):
            path = enter(scratch()) / "fogbroker.toml"
            path.write_text(_OPEN_CONFIG.replace(f".{_OPEN}]", f".{name}]"))
            others[name] = enter(service_for(path, server))
            publish(server, announcements)
            eventually(partial(_sells_100, others[name]))
        pids = {echo.REGION: enter(echo_on(server)).pid, REGION: told.pid}
        pids |= {name: service.pid for name, service in others.items()}
        # Long enough for the learning regions to have planned for this demand.
        _compare_rates(server, pids, warm_up_s=15, least=0.9)
        for service in others.values():
            service.stop()
        _compare_latencies(server)


def _sells_100(service: Service) -> bool:
    return bool(service.metric("fogbroker_vmis", state="free") == 100)


def kafka() -> None:
    with Kafka(optimise=True) as cluster, scratch() as folder:
        server = KafkaServer.from_address(cluster.address, {})
        driver.flat_out(server, echo.REGION, 0)  # This makes the echo's topics.
        with service_for(write_config(folder), server) as service, echo_on(server) as baseline:
            pids = {echo.REGION: baseline.pid, REGION: service.pid}
            # Kafka runs on a compiler that needs warming up.
            _compare_rates(server, pids, warm_up_s=20, least=0.4)


def _compare_rates(server: Server, pids: Mapping[str, int], warm_up_s: float, least: float) -> None:
    for region in pids:
        driver.flat_out(server, region, IN_FLIGHT, warm_up_s)
    runs: dict[str, list[DriverRun]] = defaultdict(list)
    costs_us: dict[str, list[float]] = defaultdict(list)
    for _, (region, pid) in product(range(ROUNDS), pids.items()):
        before_s = processor_s(pid)
        runs[region].append(run := driver.flat_out(server, region, IN_FLIGHT, ROUND_S))
        costs_us[region].append((processor_s(pid) - before_s) / run.answered * 1e6)
    for region, rounds in runs.items():
        name, rates = _NAMES[region], [run.per_s for run in rounds]
        spread = f"{median(rates):,.0f} ({min(rates):,.0f} to {max(rates):,.0f})"
        report(f"{name}: commands a second", spread)
        report(f"{name}: processor time a command", f"{median(costs_us[region]):.0f} µs")
        if region == REGION and _RELEASED in runs:
            gain = median(a.per_s / b.per_s for a, b in zip(rounds, runs[_RELEASED], strict=True))
            report(f"{name}: against {LAST_RELEASE}", f"{gain:.2f}x", "1.15x or more", gain >= 1.15)
        if region != echo.REGION:
            # Round by round, since the machine's speed drifts.
            pairs = zip(rounds, runs[echo.REGION], strict=True)
            ratio = median(ours.per_s / theirs.per_s for ours, theirs in pairs)
            share = min(run.granted_share for run in rounds)
            target = "" if region == _RELEASED else f"{least}x or more"
            report(
                f"{name}: against the echo", f"{ratio:.2f}x", target, not target or ratio >= least
            )
            target = "25% or more" if region == REGION else ""
            report(
                f"{name}: least share granted", f"{share:.0%}", target, not target or share >= 0.25
            )
    busy = max(run.driver_cpu_s / run.seconds for rounds in runs.values() for run in rounds)
    report("the driver's greatest share of a core", f"{busy:.0%}", "under 80%", busy < 0.8)


def _compare_latencies(server: Server) -> None:
    idle_ms: dict[str, list[float]] = defaultdict(list)
    loaded: dict[str, list[DriverRun]] = defaultdict(list)
    for seed, region in product(range(ROUNDS), (echo.REGION, REGION)):
        idle_ms[region].append(driver.one_at_a_time(server, region, 200).latency_ms(0.5))
        loaded[region].append(driver.at_random(server, region, ARRIVALS_PER_S, ROUND_S, seed))
    figures = {"idle round trip": (idle_ms, True)}
    for label, quantile in (("p50", 0.5), ("p99", 0.99)):
        by_region = {r: [run.latency_ms(quantile) for run in runs] for r, runs in loaded.items()}
        figures[f"{label} at {ARRIVALS_PER_S:,} a second"] = by_region, label == "p99"
    for name, (rounds_ms, has_target) in figures.items():
        ours_ms, theirs_ms = median(rounds_ms[REGION]), median(rounds_ms[echo.REGION])
        report(
            f"{name}, ours / the echo's",
            f"{ours_ms:.2f} / {theirs_ms:.2f} ms",
            "within 3x" if has_target else "",
            not has_target or ours_ms <= 3 * theirs_ms,
        )


def _reference_fleet() -> list[Outgoing]:
    vmis: dict[tuple[str, float], dict[str, AnnouncedVmi]] = defaultdict(dict)
    for row in csv.DictReader(REFERENCE_FLEET.read_text().splitlines()):
        announced = AnnouncedVmi(processing_ms=float(row["processing_ms"]))
        vmis[row["node"], float(row["rtt_ms"])][row["vmi"]] = announced
    return [
        (Address(_OPEN, "status", node), encode(Up(rtt_ms=rtt_ms, vmis=own)))
        for (node, rtt_ms), own in vmis.items()
    ]
