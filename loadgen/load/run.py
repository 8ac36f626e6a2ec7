"""One run of a load test, from its first connection to its last release."""

import asyncio
import contextlib
import secrets
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

from broker.config.model import RegionConfig
from broker.errors import RunFailedError
from fogwire.gateways.gateway import Gateway
from fogwire.protocol.topics import Transport
from fogwire.transport.reconnecting_link import server_at
from loadgen.load.checks import unheard_by_nodes
from loadgen.load.driver_groups import DriverGroup, LocalGroup, RemoteGroup
from loadgen.load.metrics import Counters, read_counters
from loadgen.load.node_watcher import Watcher
from loadgen.load.records import Job, Outcome, RunProgress, Schedule
from loadgen.load.summary import Run

_LEAD_S = 0.2
"""For every driver to hear when the run starts, before it does."""
_PROGRESS_S = 1.0
_HEARTBEAT_S = 2.0
_PROBE_S = (3.0, 60.0)
_NODES_LAG_S = 3.0
"""The nodes' last messages may come this long after the gateways'."""

OnProgress = Callable[[float, RunProgress], None]


@dataclass(frozen=True, kw_only=True)
class Target:
    """What is tested, and by how many."""

    region: RegionConfig
    addresses: Mapping[Transport, str]
    """With both transports, each carries half of the traffic."""
    topic_prefix: str | None = None
    metrics_url: str | None = None
    gateways: int = 20
    processes: int = 1
    settle_s: float = 10.0
    nodes: Literal["watch", "play", "ignore"] = "watch"


async def run_load(
    target: Target, schedule: Schedule, stop: asyncio.Event, on_progress: OnProgress
) -> Run:
    """Once `stop` is set, the run sends nothing new and cleans up."""
    region = target.region.name
    prefix = f"load-{secrets.token_hex(4)}-"
    notes: list[str] = []
    async with contextlib.AsyncExitStack() as stack:
        await _unless(stop, asyncio.create_task(_probe(target, f"{prefix}probe")))
        watcher = _watcher(target, prefix, notes)
        if watcher is not None:
            await stack.enter_async_context(watcher)
            beat_s = min(_HEARTBEAT_S, (target.region.node_timeout_s or float("inf")) / 3)
            stack.callback(asyncio.create_task(watcher.beat(beat_s)).cancel)
        groups = _groups(target, schedule, prefix)
        for group in groups:
            stack.push_async_exit(group)
        for group in groups:
            await group.__aenter__()
        before = await read_counters(target.metrics_url, region) if target.metrics_url else None
        start = time.monotonic() + _LEAD_S
        outcomes, stopped_s = await _drive(groups, start, stop, on_progress)
        if watcher is not None:
            # The nodes' topics are read on another connection, which may be behind.
            deadline = time.monotonic() + _NODES_LAG_S
            while unheard_by_nodes(outcomes, watcher)[0] and time.monotonic() < deadline:
                await asyncio.sleep(0.1)
    counters: tuple[Counters, Counters] | None = None
    if target.metrics_url and before is not None:
        try:
            counters = before, await read_counters(target.metrics_url, region)
        except RunFailedError as error:
            notes.append(f"revenue was not compared: {error}")
    return Run(
        region=region,
        start=start,
        duration_s=schedule.duration_s
        if stopped_s is None
        else min(stopped_s, schedule.duration_s),
        interrupted=stopped_s is not None,
        outcomes=outcomes,
        watcher=watcher,
        counters=counters,
        notes=notes,
    )


async def _unless(stop: asyncio.Event, work: "asyncio.Task[None]") -> None:
    stopped = asyncio.create_task(stop.wait())
    await asyncio.wait([work, stopped], return_when=asyncio.FIRST_COMPLETED)
    stopped.cancel()
    if work.cancel():
        await asyncio.wait([work])
        raise RunFailedError("interrupted before anything was sent")
    work.result()


async def _probe(target: Target, name: str) -> None:
    """Find out now, not after the whole run, if nothing serves the region."""
    timeout_s = min(max(target.settle_s, _PROBE_S[0]), _PROBE_S[1])
    for address in target.addresses.values():
        server = server_at(address, target.topic_prefix)
        async with Gateway(server, target.region.name, name, timeout_s=timeout_s) as gateway:
            try:
                await gateway.quote(deadline_ms=1)
            except TimeoutError as error:
                raise RunFailedError(str(error)) from None


def _watcher(target: Target, prefix: str, notes: list[str]) -> Watcher | None:
    region = target.region
    transport = region.node_transport or ("mqtt" if "mqtt" in target.addresses else "kafka")
    if target.nodes == "ignore":
        return None
    if transport not in target.addresses:
        notes.append(f"nodes were neither watched nor played: that needs --{transport}")
        return None
    played = sorted({vmi.node for vmi in region.all_vmis}) if target.nodes == "play" else []
    return Watcher(target.addresses[transport], region.name, prefix, played, target.topic_prefix)


def _groups(target: Target, schedule: Schedule, prefix: str) -> list[DriverGroup]:
    addresses = list(target.addresses.values()) * target.processes
    count = len(addresses)
    names = [f"{prefix}{number}" for number in range(max(target.gateways, count))]
    billing = target.region.billing
    common = target.settle_s, billing.minimum_s if billing else 0.0, target.topic_prefix
    jobs = [
        Job(address, target.region.name, names[n::count], schedule.share(n, count), *common)
        for n, address in enumerate(addresses)
    ]
    if target.processes == 1:
        return [LocalGroup(jobs)]
    each = len(target.addresses)
    return [RemoteGroup(jobs[first : first + each]) for first in range(0, count, each)]


async def _drive(
    groups: Sequence[DriverGroup], start: float, stop: asyncio.Event, on_progress: OnProgress
) -> tuple[list[Outcome], float | None]:
    """Return the outcomes, and how far into the run it was stopped, if it was."""
    stopped_s = None

    async def pass_on_stop() -> None:
        nonlocal stopped_s
        await stop.wait()
        stopped_s = max(0.0, time.monotonic() - start)
        for group in groups:
            group.stop()

    running = asyncio.gather(*(group.run(start) for group in groups))
    stopping = asyncio.create_task(pass_on_stop())
    try:
        report_at = start + _PROGRESS_S
        while not (await asyncio.wait([running], timeout=report_at - time.monotonic()))[0]:
            report_at = max(report_at, time.monotonic() - _PROGRESS_S / 2) + _PROGRESS_S
            progress = sum((group.progress() for group in groups), RunProgress())
            on_progress(time.monotonic() - start, progress)
    finally:
        stopping.cancel()
        running.cancel()
    return [outcome for outcomes in running.result() for outcome in outcomes], stopped_s
