"""Memory over millions of commands, restarts, rebuilds, many regions and overload."""

import contextlib
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benchmarks.support import driver
from benchmarks.support.harness import (
    IN_FLIGHT,
    REGION,
    report,
    resident_mb,
    scratch,
    service_for,
    write_config,
)
from fogwire.transport.servers import KafkaServer, MqttServer, Server
from tests.servers.kafka import Kafka
from tests.servers.mosquitto import Mosquitto
from tests.servers.service import Service

MILLION = 1_000_000


@contextlib.contextmanager
def _bench() -> Iterator[tuple[MqttServer, Path]]:
    with Mosquitto() as mosquitto, scratch() as folder:
        yield MqttServer.from_url(mosquitto.url, {}), folder


def memory() -> None:
    for vmis, most_mb in ((100, 300), (10_000, 600)):
        with (
            _bench() as (server, folder),
            service_for(write_config(folder, vmis), server) as service,
        ):
            sizes_mb, rates = [], []
            for _ in range(3):
                rates.append(driver.flat_out(server, REGION, IN_FLIGHT, commands=MILLION).per_s)
                sizes_mb.append(resident_mb(service))
            name = f"{vmis:,} VMIs"
            report(
                f"{name}: commands a second, each million", ", ".join(f"{r:,.0f}" for r in rates)
            )
            met = max(sizes_mb) < most_mb and sizes_mb[2] < 1.05 * sizes_mb[0]
            figure = ", ".join(f"{size:.0f}" for size in sizes_mb) + " MB"
            report(f"{name}: memory, each million", figure, f"under {most_mb}, flat to 5%", met)
            size_mb = Path(service.state).stat().st_size / 1e6
            report(f"{name}: journal, for each million", f"{size_mb / 3:.0f} MB")
            service.kill()
            restart_s = _timed_start(service)
            report(
                f"{name}: restart after SIGKILL", f"{restart_s:.1f} s", "under 5 s", restart_s < 5
            )
            size_mb = resident_mb(service)
            report(
                f"{name}: memory after it",
                f"{size_mb:.0f} MB",
                f"under {most_mb}",
                size_mb < most_mb,
            )


def rebuild() -> None:
    with _bench() as (server, folder), service_for(write_config(folder, 10_000), server) as service:
        with ThreadPoolExecutor(1) as thread:
            reloaded = thread.submit(_reload, service, folder)
            run = driver.at_rate(server, REGION, 1000, 120, until=reloaded.done)
        report("10,000 VMIs: a change takes effect in", f"{reloaded.result():.1f} s")
        slowest_ms = run.latency_ms(1)
        figure = f"{run.latency_ms(0.99):.0f} / {slowest_ms:.0f} ms"
        report(
            "p99 / slowest answer meanwhile, at 1,000 a second",
            figure,
            "under 1 s",
            slowest_ms < 1e3,
        )


def _reload(service: Service, folder: Path) -> float:
    began = time.perf_counter()
    write_config(folder, 10_000, load=2)
    while "reloaded the configuration" not in service.log() and time.perf_counter() - began < 120:
        time.sleep(0.05)
    return time.perf_counter() - began


def regions() -> None:
    starts_s = {}
    for count in (1, 30, 100):
        with _bench() as (server, folder):
            config, began = write_config(folder, regions=count), time.perf_counter()
            with Service(config, mqtt=str(server)) as service:
                starts_s[count] = time.perf_counter() - began
                report(f"{count} new, of 100 VMIs each: ready in", f"{starts_s[count]:.1f} s")
                if count == 100:
                    _many_regions(service, server, count)
    ratio = starts_s[30] / starts_s[1]
    report("30 regions against one", f"{ratio:.1f}x", "at most 4x", ratio <= 4)


def _many_regions(service: Service, server: Server, count: int) -> None:
    service.stop()
    report("restart", f"{_timed_start(service):.1f} s")
    names = [f"{REGION}{number or ''}" for number in range(count)]
    served = sum(driver.flat_out(server, name, 20, 0.05).granted_share > 0 for name in names)
    report("regions that granted", str(served), "all", served == count)
    report("memory", f"{resident_mb(service):.0f} MB")
    used_s = service.metric("process_cpu_seconds_total")
    time.sleep(10)
    idle = (service.metric("process_cpu_seconds_total") - used_s) / 10
    report("share of a core when idle, without the tuning", f"{idle:.0%}")


def overload() -> None:
    with Mosquitto() as mosquitto:
        _overload(MqttServer.from_url(mosquitto.url, {}))
    with Kafka(optimise=True) as kafka:
        _overload(KafkaServer.from_address(kafka.address, {}))


def _overload(server: Server) -> None:
    with scratch() as folder, service_for(write_config(folder), server) as service:
        most = driver.flat_out(server, REGION, IN_FLIGHT, commands=MILLION // 2).per_s
        before_mb, offered_s = resident_mb(service), 20
        with ThreadPoolExecutor(1) as thread:
            running = thread.submit(driver.at_rate, server, REGION, 2 * most, offered_s)
            sizes_mb = []
            while not running.done():
                sizes_mb.append(resident_mb(service))
                time.sleep(1)
        run = running.result()
        shed = run.outcomes["overloaded"] / run.requests
        name = f"{server.transport}, offered {2 * most:,.0f} a second"
        report(f"{name}: share shed", f"{shed:.0%}")
        figure = f"{before_mb:.0f} / {max(sizes_mb):.0f} MB"
        report("memory before / at most", figure, "flat to 15%", max(sizes_mb) < 1.15 * before_mb)
        granted, released = run.outcomes["granted"], run.outcomes["released"]
        report(
            "grants / releases", f"{granted:,} / {released:,}", "all taken", 0 < granted == released
        )
        recovery_s = run.seconds - offered_s
        report("the backlog is gone after", f"{recovery_s:.1f} s", "under 10 s", recovery_s < 10)


def _timed_start(service: Service) -> float:
    began = time.perf_counter()
    service.start()
    return time.perf_counter() - began
