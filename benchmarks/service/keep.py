"""What an application that keeps a lease loses when its node or its broker is in trouble.

The plant is that of `fogbroker demo live`, with every setting at its default. A robot in hall-a
sends a job every 20 ms, and gives a job up after 2 s.
"""

import asyncio
import contextlib
import os
import subprocess
import time
from collections.abc import AsyncIterator, Callable
from pathlib import Path
from signal import SIGCONT, SIGKILL, SIGSTOP, SIGTERM
from statistics import median

import aiohttp

from benchmarks.support.harness import report, scratch
from fogwire import Gateway, Lease
from fogwire.operators.cordons import set_cordon
from fogwire.operators.operator_link import OperatorLink
from fogwire.transport.servers import MqttServer
from loadgen.demo.live_plant import HALLS, REGION, WORKER, Command, LivePlant
from loadgen.demo.robot import CONTROL_MS, Robot, RobotJob
from tests.servers.machine import accepts, free_port
from tests.servers.mosquitto import Mosquitto
from tests.servers.postgres import Postgres
from tests.servers.running import Process
from tests.servers.service import Service, environment
from tests.servers.waiting import eventually, eventually_async

ROUNDS = 3
BEYOND_START_S = 0.5
_JOB_TIMEOUT_S = 2.0
_WATCH_S = 1.0
"""Jobs go on for this long before an event, and after the robot has got over it."""
_PATIENCE_S = 60.0


class RunningPlant(contextlib.ExitStack):
    """Two replicas of the service on PostgreSQL, the switches, and three boxes."""

    def __init__(self, folder: Path) -> None:
        super().__init__()
        self.plant, self._folder = LivePlant(folder), folder
        self.agents: dict[str, Process] = {}

    def start(self) -> None:
        url = self.enter_context(Mosquitto()).url
        self.server = MqttServer.from_url(url, {})
        state = self.enter_context(self.enter_context(Postgres()).database()).url
        self.replicas = [
            self.enter_context(Service(self.plant.config, mqtt=url, state=state)) for _ in range(2)
        ]
        self._run(self.plant.switches_command, self._folder)
        for name, node in self.plant.nodes.items():
            self._run(node.sample_command, node.folder)
            self.start_agent(name)

    def start_agent(self, name: str) -> None:
        node = self.plant.nodes[name]
        self.agents[name] = self._run(node.agent_command(self.server), node.folder)

    async def cordon(self, name: str, cordoned: bool) -> None:
        async with OperatorLink(self.server, REGION, name, _PATIENCE_S) as operator:
            await set_cordon(operator, cordoned)

    def _run(self, command: Command, folder: Path) -> Process:
        process = Process(command, folder / "log", cwd=folder, env=environment())
        self.callback(process.end, SIGKILL, _PATIENCE_S)
        return process


Event = Callable[[RunningPlant, Robot, Lease], contextlib.AbstractAsyncContextManager[None]]
"""Entering makes the trouble, and leaving mends the plant for the next round."""


@contextlib.asynccontextmanager
async def _drain(site: RunningPlant, _: Robot, lease: Lease) -> AsyncIterator[None]:
    await site.cordon(lease.node, True)
    yield
    await site.cordon(lease.node, False)


def _signal_agent(number: int) -> Event:
    @contextlib.asynccontextmanager
    async def event(site: RunningPlant, _: Robot, lease: Lease) -> AsyncIterator[None]:
        os.kill(site.agents[lease.node].pid, number)
        yield
        await asyncio.to_thread(site.agents[lease.node].wait, _PATIENCE_S)
        site.start_agent(lease.node)

    return event


@contextlib.asynccontextmanager
async def _move(_: RunningPlant, robot: Robot, __: Lease) -> AsyncIterator[None]:
    robot.drive_to("hall-b")
    yield


@contextlib.asynccontextmanager
async def _slow_down(site: RunningPlant, _: Robot, lease: Lease) -> AsyncIterator[None]:
    node = site.plant.nodes[lease.node]
    node.set_work_ms({"control": 2 * CONTROL_MS})
    yield
    node.set_work_ms(node.design.work_ms)
    # A new agent has no slow samples to forget.
    await asyncio.to_thread(site.agents[node.name].end, SIGTERM, _PATIENCE_S)
    site.start_agent(node.name)


@contextlib.asynccontextmanager
async def _kill_worker(_: RunningPlant, robot: Robot, lease: Lease) -> AsyncIterator[None]:
    os.kill(_worker_pid(robot, lease), SIGKILL)
    yield


@contextlib.asynccontextmanager
async def _silence(site: RunningPlant, robot: Robot, lease: Lease) -> AsyncIterator[None]:
    pids = site.agents[lease.node].pid, _worker_pid(robot, lease)
    try:
        for pid in pids:
            os.kill(pid, SIGSTOP)
        yield
    finally:
        for pid in reversed(pids):
            os.kill(pid, SIGCONT)


def _lose_broker(*, standby_too: bool) -> Event:
    @contextlib.asynccontextmanager
    async def event(site: RunningPlant, _: Robot, __: Lease) -> AsyncIterator[None]:
        def owners() -> list[Service]:
            return [r for r in site.replicas if r.alive() and r.metric("fogbroker_region_owned")]

        lost = site.replicas if standby_too else await asyncio.to_thread(owners)
        for act in (Service.kill, Service.start):
            for replica in lost:
                await asyncio.to_thread(act, replica)
        await asyncio.to_thread(eventually, owners)
        # Longer than three missed heartbeats, after which a node would be thought down.
        await asyncio.sleep(7)
        yield

    return event


def _worker_pid(robot: Robot, lease: Lease) -> int:
    return next(j.worker_pid for j in robot.jobs if j.worker_pid and j.lease_id == lease.lease_id)


_MAKE_BEFORE_BREAK = {
    "a drain": _drain,
    "an agent's SIGTERM": _signal_agent(SIGTERM),
    "a move to another zone": _move,
    "a slowdown": _slow_down,
}
_BREAKS = {
    "the agent is killed": _signal_agent(SIGKILL),
    "the worker is killed": _kill_worker,
    "the box goes silent": _silence,
}
_BROKERS = {
    "the broker restarts": _lose_broker(standby_too=True),
    "the broker is taken over": _lose_broker(standby_too=False),
}


def keep() -> None:
    with scratch() as folder, RunningPlant(folder) as site:
        start_s = median(_worker_start_s(site) for _ in range(9))
        report("a worker's own start", f"{start_s * 1000:.0f} ms")
        site.start()
        for name, event in (_MAKE_BEFORE_BREAK | _BREAKS | _BROKERS).items():
            rounds = [asyncio.run(_round(site, event, name in _BROKERS)) for _ in range(ROUNDS)]
            if name in _BREAKS:
                _report_break(name, rounds, start_s, from_replace=event is _silence)
            else:
                jobs = [job for _, each in rounds for job in each]
                lost, gap_s = sum(not j.worker_pid for j in jobs), max(j.waited_s for j in jobs)
                report(f"{name}: jobs lost", f"{lost} of {len(jobs):,}", "none", not lost)
                report(f"{name}: longest with no VMI", f"{gap_s:.2f} s", "none", not gap_s)


def _report_break(
    name: str, rounds: list[tuple[float, list[RobotJob]]], start_s: float, from_replace: bool
) -> None:
    gaps_s, lost, late = [], 0, 0
    for struck_at, jobs in rounds:
        failed = [job for job in jobs if not job.worker_pid]
        # The first job to fail calls `replace`. Those that were sent by then are in flight.
        known_at = min((job.ended_at for job in failed), default=struck_at)
        lost, late = lost + len(failed), late + sum(job.sent_at > known_at for job in failed)
        working_at = min(j.sent_at for j in jobs if j.worker_pid and j.lease_id != jobs[0].lease_id)
        gaps_s.append(working_at - (known_at if from_replace else struck_at))
    figure = f"{lost / len(rounds):.0f} a round, {late} others"
    report(f"{name}: jobs lost in flight", figure, "no others", not late)
    most_s = start_s + BEYOND_START_S
    figure, target = f"{max(gaps_s):.2f} s", f"under {most_s:.2f} s"
    report(f"{name}: longest with no VMI", figure, target, max(gaps_s) < most_s)


async def _round(site: RunningPlant, event: Event, stays: bool) -> tuple[float, list[RobotJob]]:
    """When the event struck, and every job."""
    timeout, unlimited = aiohttp.ClientTimeout(total=_JOB_TIMEOUT_S), aiohttp.TCPConnector(limit=0)
    async with (
        aiohttp.ClientSession(timeout=timeout, connector=unlimited) as http,
        Gateway(site.server, REGION, "robot") as gateway,
    ):
        await _until_every_box_is_on_sale(site, gateway)
        async with (
            gateway.keep(CONTROL_MS, service="control", zone="hall-a", wait_s=_PATIENCE_S) as kept,
            asyncio.TaskGroup() as group,
        ):
            robot = Robot(kept, http, site.plant, "hall-a")
            running = group.create_task(robot.run())
            await asyncio.sleep(_WATCH_S)
            lease, struck_at = kept.lease, time.monotonic()
            assert lease is not None
            assert {job.lease_id for job in robot.jobs} == {lease.lease_id}, "it moved too early"
            async with event(site, robot, lease):
                await eventually_async(lambda: stays or kept.lease not in (None, lease))
                await asyncio.sleep(_WATCH_S)
                robot.stop()
                await running
        assert not await gateway.leases(), "a lease has leaked"
    return struck_at, robot.jobs


async def _until_every_box_is_on_sale(site: RunningPlant, gateway: Gateway) -> None:
    async with asyncio.timeout(_PATIENCE_S):
        for name, hall in zip(site.plant.nodes, (*HALLS, "hall-a"), strict=True):
            others = site.plant.nodes.keys() - {name}
            while not await gateway.quote(CONTROL_MS, service="control", zone=hall, avoid=others):
                await asyncio.sleep(0.1)


def _worker_start_s(site: RunningPlant) -> float:
    port, folder, began = free_port(), site.plant.nodes["box-a"].folder, time.monotonic()
    with subprocess.Popen([*WORKER, str(port)], cwd=folder) as worker:
        while not accepts(port) and worker.poll() is None:
            time.sleep(0.001)
        worker.kill()
        return time.monotonic() - began
