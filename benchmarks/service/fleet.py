"""A fleet that announces itself: how soon its VMIs are for sale, and what its heartbeats cost."""

import asyncio
import contextlib
import os
import random
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import median

from benchmarks.support import driver
from benchmarks.support.harness import REGION, report, scratch, service_for, write_config
from fogwire import Gateway, MqttServer, Node, Quoted
from fogwire.messages import AnnouncedVmi, Up
from fogwire.protocol.codec import encode
from fogwire.protocol.topics import Address
from fogwire.transport.choose_link import link_to
from fogwire.transport.link import LinkOptions, Outgoing
from tests.servers.mosquitto import Mosquitto
from tests.servers.service import Service

VMIS_A_NODE = 10
HEARTBEAT_S = 2.0
JITTER = 0.05
_PATIENCE_S = 120.0
_SPAN_S = 30.0


def fleet() -> None:
    with Mosquitto() as mosquitto:
        server = MqttServer.from_url(mosquitto.url, {})
        for part in (_one_joins, _many_join, _heartbeats):
            part(server)


@contextlib.contextmanager
def _open_region(server: MqttServer, *, configured: bool) -> Iterator[Service]:
    """With the reference fleet and its demand, or else empty, and learning its demand."""
    with scratch() as folder:
        config, table = write_config(folder), f"[regions.{REGION}]"
        text = config.read_text() if configured else table
        config.write_text(text.replace(table, f"{table}\nopen_fleet = true\n"))
        with service_for(config, server) as service:
            yield service


class _Nodes:
    """Many nodes on one connection. The service cannot tell them from as many connections."""

    def __init__(self, count: int) -> None:
        self._dice = random.Random(0)
        self._delays_ms = [
            [self._dice.uniform(0.1, 1) for _ in range(1 + VMIS_A_NODE)] for _ in range(count)
        ]

    def announcement(self, number: int, jitter: float) -> Outgoing:
        rtt_ms, *times_ms = (
            round(delay_ms * self._dice.uniform(1 - jitter, 1 + jitter), 4)
            for delay_ms in self._delays_ms[number]
        )
        vmis = {
            f"v{n}": AnnouncedVmi(processing_ms=time_ms, address=f"http://n{number}:{8000 + n}")
            for n, time_ms in enumerate(times_ms)
        }
        said = Up(rtt_ms=rtt_ms, vmis=vmis, connection=f"c{number}")
        return Address(REGION, "status", f"n{number}"), encode(said)

    async def announce(self, server: MqttServer) -> None:
        async with link_to(server, LinkOptions()) as link:
            link.publish([self.announcement(number, 0) for number in range(len(self._delays_ms))])
            await link.drain()

    async def beat(self, server: MqttServer, stop: threading.Event) -> None:
        """Evenly spread, so that the service seldom finds two in a batch."""
        count, sent, began = len(self._delays_ms), 0, time.monotonic()
        async with link_to(server, LinkOptions()) as link:
            while not stop.is_set():
                link.publish([self.announcement(sent % count, JITTER)])
                sent += 1
                await asyncio.sleep(began + sent * HEARTBEAT_S / count - time.monotonic())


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
    def join(service: Service) -> float:
        time.sleep(1)
        began = time.monotonic()
        asyncio.run(_Nodes(count).announce(server))
        while _region(service)["vmis_in_service"] < count * VMIS_A_NODE:
            if time.monotonic() > began + _PATIENCE_S:
                break
            time.sleep(0.2)
        return time.monotonic() - began

    with _open_region(server, configured=False) as service, ThreadPoolExecutor(1) as apart:
        joining = apart.submit(join, service)
        run = driver.at_rate(server, REGION, 100, 2 * _PATIENCE_S, joining.done)
    wait_s, longest_ms = joining.result(), run.latency_ms(1)
    figure = f"{count} nodes of {VMIS_A_NODE} VMIs at once: all for sale in"
    report(figure, f"{wait_s:.1f} s", "under 15 s", wait_s < 15)
    figure, shed = (
        "the slowest answer meanwhile, at 100 requests a second",
        run.outcomes["overloaded"],
    )
    report(figure, f"{longest_ms:.0f} ms", "none shed, or over 1 s", longest_ms < 1000 and not shed)


def _heartbeats(server: MqttServer, count: int = 1000) -> None:
    stop = threading.Event()
    with _open_region(server, configured=False) as service, ThreadPoolExecutor(1) as apart:
        beating = apart.submit(asyncio.run, _Nodes(count).beat(server, stop))
        try:
            # At first each VMI's margin is still growing to fit its jitter.
            spans = ("the first 30 s", "the next 30 s", "the third 30 s", "the fourth 30 s")
            for span in spans:
                before_s = _cpu_s(service.pid)
                time.sleep(_SPAN_S)
                share = (_cpu_s(service.pid) - before_s) / _SPAN_S
                figure = f"{count:,} nodes with {JITTER:.0%} jitter: {span}"
                target = "" if span == spans[0] else "under 15%"
                report(figure, f"{share:.1%} of a core", target, not target or share < 0.15)
            for_sale = _region(service)["vmis_in_service"]
            report("VMIs in service at the end", f"{for_sale:,} of {count * VMIS_A_NODE:,}")
        finally:
            stop.set()
        beating.result()


def _region(service: Service) -> dict[str, int]:
    region: dict[str, int] = service.status()["regions"][REGION]
    return region


def _cpu_s(pid: int) -> float:
    """With that of its children, living or not, in which it searches for plans."""
    try:
        ticks = Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2].split()[11:15]
        children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    except OSError:
        return 0.0
    own_s = sum(map(int, ticks)) / os.sysconf("SC_CLK_TCK")
    return own_s + sum(_cpu_s(int(child)) for child in children)
