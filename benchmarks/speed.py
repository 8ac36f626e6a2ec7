"""Throughput and latency, beside an echo on the same library and server, in alternating rounds."""

import os
import subprocess
import time
from collections import deque
from itertools import product
from statistics import median

from benchmarks import driver, echo
from benchmarks.cores import core_apart
from benchmarks.driver import Run
from benchmarks.harness import (
    IN_FLIGHT,
    REGION,
    echo_on,
    report,
    scratch,
    service_for,
    write_config,
)
from broker.allocator.allocator import Allocator
from broker.allocator.commands import Configure, FromGateway
from broker.allocator.events import LeaseGranted
from broker.config.reader import read_config
from broker.planning.plans import build_plan
from fogwire.messages import Allocate, Release
from fogwire.servers import KafkaServer, MqttServer, Server
from tests.servers.kafka import Kafka
from tests.servers.mosquitto import Mosquitto
from tests.servers.service import FOGBROKER

ROUNDS, ROUND_S = 5, 3.0
DECISIONS = 100_000


def transports() -> None:
    with core_apart() as core, Mosquitto() as mosquitto, Kafka(optimise=True) as cluster:
        mqtt = MqttServer.from_url(mosquitto.url, {})
        kafka = KafkaServer.from_address(cluster.address, {})
        driver.flat_out(kafka, echo.REGION, 0)  # This makes the echo's topics.
        with (
            scratch() as one,
            scratch() as other,
            service_for(write_config(one), mqtt) as first,
            service_for(write_config(other), kafka) as second,
            echo_on(mqtt) as third,
            echo_on(kafka) as fourth,
        ):
            for measured in (first.pid, second.pid, third.pid, fourth.pid):
                os.sched_setaffinity(measured, {core})
            _compare(mqtt, kafka)


def _compare(mqtt: Server, kafka: Server) -> None:
    runs: dict[tuple[Server, str], list[Run]] = {
        pair: [] for pair in product((mqtt, kafka), (echo.REGION, REGION))
    }
    for server, region in runs:
        # Kafka runs on a compiler that needs warming up.
        driver.flat_out(server, region, IN_FLIGHT, 20 if server is kafka else 1)
    for _, (server, region) in product(range(ROUNDS), runs):
        runs[server, region].append(driver.flat_out(server, region, IN_FLIGHT, ROUND_S))
    rate = {pair: median(run.per_s for run in rounds) for pair, rounds in runs.items()}
    for (server, region), rounds in runs.items():
        rates = [run.per_s for run in rounds]
        name = f"{server.transport}, {'fogbroker' if region == REGION else 'echo'}"
        spread = f"{median(rates):,.0f} ({min(rates):,.0f} to {max(rates):,.0f})"
        report(f"{name}: commands a second", spread)
    ours = runs[mqtt, REGION] + runs[kafka, REGION]
    share = min(run.granted_share for run in ours)
    report("least share of requests granted", f"{share:.0%}", "25% or more", share >= 0.25)
    busy = max(run.driver_cpu_s / run.seconds for rounds in runs.values() for run in rounds)
    report("the driver's greatest share of a core", f"{busy:.0%}", "under 80%", busy < 0.8)
    ratio = rate[mqtt, REGION] / rate[mqtt, echo.REGION]
    report("mqtt, against the echo", f"{ratio:.2f}x", "1x or more", ratio >= 1)
    ratio = rate[kafka, REGION] / rate[mqtt, REGION]
    report("kafka, against our mqtt", f"{ratio:.2f}x", "2x or more", ratio >= 2)

    idle: dict[str, list[float]] = {echo.REGION: [], REGION: []}
    for _, region in product(range(ROUNDS), idle):
        idle[region].append(driver.one_at_a_time(mqtt, region, 200).latency_ms(0.5))
    theirs_ms, ours_ms = map(median, idle.values())
    figure = f"{ours_ms:.2f} / {theirs_ms:.2f} ms"
    report("mqtt, idle round trip, ours / echo's", figure, "within 3x", ours_ms <= 3 * theirs_ms)

    # Releases are commands too, so fewer requests than this make half of the highest rate.
    half_per_s = rate[mqtt, REGION] / 2
    share = driver.at_rate(mqtt, REGION, half_per_s / 1.6, 2).granted_share
    halves = [driver.at_rate(mqtt, REGION, half_per_s / (1 + share), 5) for _ in range(ROUNDS)]
    name = f"mqtt, at {median(run.per_s for run in halves):,.0f} a second"
    report(f"{name}: p50", f"{median(run.latency_ms(0.5) for run in halves):.1f} ms")
    p99s_ms = [run.latency_ms(0.99) for run in halves]
    figure = f"{median(p99s_ms):.1f} ({min(p99s_ms):.0f} to {max(p99s_ms):.0f}) ms"
    report(f"{name}: p99", figure, "under 20 ms", median(p99s_ms) < 20)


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
