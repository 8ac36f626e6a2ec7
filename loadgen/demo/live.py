"""The live demonstration: real agents and workers, and gateways that time the work they send.

Nothing about the fleet or the demand is configured. Partway, one node slows, one joins and one is
drained.
"""

import asyncio
import contextlib
import random
import statistics
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import aiohttp
from msgspec import Struct

from broker.allocator.state import State
from broker.errors import RunFailedError
from broker.monitoring.http import http_server
from broker.process.embedded_mqtt import embedded_server
from broker.service.service import Service
from fogwire import Gateway, Lease
from fogwire.operators.cordons import set_cordon
from fogwire.operators.operator_link import OperatorLink
from fogwire.transport.servers import MqttServer
from loadgen.demo.live_nodes import LiveNode, free_ports
from loadgen.demo.waiting import TIMEOUT_S, until

REGION = "plant"
WORK_MS = {"edge-1": 20, "edge-2": 35, "edge-3": 50, "edge-4": 15}
_SLOWING, _DRAINED, _JOINING = "edge-1", "edge-2", "edge-4"
_SLOWED_MS = 160
_DEADLINES_MS = (80, 120, 300)
_REQUESTS_PER_S = 4.0
_HOLDS_S = (0.5, 1.5)
_BETWEEN_JOBS_S = 0.1
_GATEWAYS = 4
_ROWS = 16
_START_S = 10.0


class Row(Struct, frozen=True, kw_only=True):
    """What has happened since the last row."""

    elapsed_s: float
    grants: Counter[str]
    delays_ms: dict[str, float]
    """Each node's fastest VMI, as its agent measures it."""
    cordoned: list[str]
    declined: int
    jobs: int
    kept: int


class LiveResult(Struct, kw_only=True):
    example: str = "live"
    duration_s: float = 0.0
    requests: int = 0
    granted: int = 0
    declined: Counter[str]
    grants_by_node: Counter[str]
    degraded: int = 0
    """The holders who were told that their VMI had slowed past their deadline, and left it."""
    jobs: int = 0
    deadlines_kept: int = 0
    share_kept: float | None = None
    median_start_ms: float | None = None
    """From a grant until its worker answers. No job is sent before then."""
    learnt_rate_per_s: float | None = None
    interrupted: bool = False


class LiveDemo:
    def __init__(
        self, duration_s: float, seed: int, show: Callable[[Row], None], tell: Callable[[str], None]
    ) -> None:
        self._duration_s = duration_s
        self._dice = random.Random(seed)
        self._show = show
        self._tell = tell
        self._result = LiveResult(declined=Counter(), grants_by_node=Counter())
        self._starts_ms: list[float] = []

    async def run(self, stop: asyncio.Event, http: tuple[str, int]) -> LiveResult:
        async with contextlib.AsyncExitStack() as stack:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="fogbroker-")))
            server = await stack.enter_async_context(embedded_server(0))
            config = folder / "fogbroker.toml"
            config.write_text(f"[regions.{REGION}]\nopen_fleet = true\n")
            self._service = Service(config, [server], str(folder / "journal.db"))
            await stack.enter_async_context(self._service)
            try:
                page = await stack.enter_async_context(http_server(self._service, *http))
            except RunFailedError:
                page = await stack.enter_async_context(http_server(self._service, http[0], 0))
            self._tell(f"The status page is at http://{page} while this runs.")
            serving = asyncio.create_task(self._service.run())
            playing = asyncio.create_task(self._play(server, folder))
            stopping = asyncio.create_task(stop.wait())
            await asyncio.wait([serving, playing, stopping], return_when=asyncio.FIRST_COMPLETED)
            self._result.interrupted = stop.is_set()
            stopping.cancel()
            playing.cancel()
            await asyncio.wait([playing])
            self._service.stop()
            await serving
            try:
                if not playing.cancelled():
                    playing.result()
            except* TimeoutError:
                raise RunFailedError("the demonstration's service stopped answering") from None
            except* RunFailedError as failures:
                raise failures.exceptions[0] from None
        result = self._result
        result.share_kept = result.deadlines_kept / result.jobs if result.jobs else None
        result.median_start_ms = statistics.median(self._starts_ms) if self._starts_ms else None
        return result

    @property
    def _state(self) -> State:
        pipeline = self._service.regions.by_name[REGION].pipeline
        assert pipeline is not None
        return pipeline.allocator.state

    async def _play(self, server: MqttServer, folder: Path) -> None:
        await until(lambda: not self._service.why_not_ready())
        ports = free_ports()
        nodes = {name: LiveNode(name, folder, ports) for name in WORK_MS}
        for name, node in nodes.items():
            node.set_work_ms(WORK_MS[name])
        first = [name for name in nodes if name != _JOINING]
        async with asyncio.TaskGroup() as group:
            running = [group.create_task(nodes[name].run(server, REGION)) for name in first]
            await until(lambda: self._state.inventory.fleet.keys() == set(first))
            self._tell(f"{', '.join(first)} have announced themselves.")
            start = time.monotonic()
            busy = [group.create_task(work) for work in (self._arrive(server), self._watch(start))]

            async def at(share: float, event: str) -> None:
                await asyncio.sleep(start + share * self._duration_s - time.monotonic())
                self._tell(event)

            await at(0.26, f"{_SLOWING} slows to {_SLOWED_MS} ms, and only its probes can tell.")
            nodes[_SLOWING].set_work_ms(_SLOWED_MS)
            await at(0.45, f"{_JOINING} starts, and announces itself.")
            running.append(group.create_task(nodes[_JOINING].run(server, REGION)))
            await at(0.70, f"{_DRAINED} is drained: it keeps its leases, and gets no more.")
            async with OperatorLink(server, REGION, _DRAINED, TIMEOUT_S) as operator:
                await set_cordon(operator, True)
            await asyncio.wait(busy)
            for task in running:
                task.cancel()

    async def _watch(self, start: float) -> None:
        result = self._result
        grants: Counter[str] = Counter()
        declined = jobs = kept = 0
        for row in range(1, _ROWS + 1):
            await asyncio.sleep(start + self._duration_s * row / _ROWS - time.monotonic())
            state, result.duration_s = self._state, self._duration_s * row / _ROWS
            measured = {name: state.plan_inputs.fleet.measured_ms(name) for name in state.nodes}
            result.learnt_rate_per_s = state.plan_inputs.learner.report()["rate_per_s"]
            self._show(
                Row(
                    elapsed_s=result.duration_s,
                    grants=result.grants_by_node - grants,
                    delays_ms={name: min(ms.values()) for name, ms in measured.items() if ms},
                    cordoned=[name for name, node in state.nodes.items() if node.cordoned],
                    declined=result.declined.total() - declined,
                    jobs=result.jobs - jobs,
                    kept=result.deadlines_kept - kept,
                )
            )
            grants, declined = result.grants_by_node.copy(), result.declined.total()
            jobs, kept = result.jobs, result.deadlines_kept

    async def _arrive(self, server: MqttServer) -> None:
        dice, start = self._dice, time.monotonic()
        async with contextlib.AsyncExitStack() as stack:
            timeout = aiohttp.ClientTimeout(total=TIMEOUT_S)
            http = await stack.enter_async_context(aiohttp.ClientSession(timeout=timeout))
            gateways = [
                await stack.enter_async_context(
                    Gateway(server, REGION, f"gateway-{number + 1}", timeout_s=TIMEOUT_S)
                )
                for number in range(_GATEWAYS)
            ]
            group, due_s = await stack.enter_async_context(asyncio.TaskGroup()), 0.0
            while due_s < self._duration_s:
                await asyncio.sleep(start + due_s - time.monotonic())
                need = dice.choice(_DEADLINES_MS), dice.uniform(*_HOLDS_S)
                group.create_task(self._apply(dice.choice(gateways), http, *need))
                due_s += dice.expovariate(_REQUESTS_PER_S)

    async def _apply(
        self, gateway: Gateway, http: aiohttp.ClientSession, deadline_ms: float, hold_s: float
    ) -> None:
        """One application's whole life."""
        result = self._result
        async with gateway.lease(deadline_ms) as lease:
            result.requests += 1
            if not lease:
                result.declined[lease.reason] += 1
                return
            result.granted += 1
            result.grants_by_node[lease.node] += 1
            granted_at = time.monotonic()
            while not await _call(http, lease, "ready"):
                if lease.revoked or time.monotonic() > granted_at + _START_S:
                    # A worker that never starts has missed its deadline.
                    result.jobs += 1
                    return
                await asyncio.sleep(0.01)
            self._starts_ms.append((time.monotonic() - granted_at) * 1000)
            end_at = time.monotonic() + hold_s
            while (sent_at := time.monotonic()) < end_at and lease.degraded is None:
                answered = await _call(http, lease, "work")
                result.jobs += 1
                result.deadlines_kept += (
                    answered and time.monotonic() - sent_at <= deadline_ms / 1e3
                )
                await asyncio.sleep(_BETWEEN_JOBS_S)
            result.degraded += lease.degraded is not None


async def _call(http: aiohttp.ClientSession, lease: Lease, path: str) -> bool:
    token = {"Authorization": f"Bearer {lease.lease_id}"}
    try:
        async with http.get(f"{lease.address}/{path}", headers=token) as response:
            return response.ok
    except aiohttp.ClientError:
        return False
