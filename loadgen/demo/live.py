"""The live demonstration: real agents and workers, and gateways that time the work they send.

Nothing about the fleet or the demand is configured. Partway, a robot that keeps a lease drives to
the other hall, one box slows, and the robot's box is drained.
"""

import asyncio
import contextlib
import itertools
import math
import statistics
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import aiohttp

from broker.allocator.state import State
from broker.errors import RunFailedError
from broker.monitoring.http import http_server
from broker.process.embedded_mqtt import embedded_server
from broker.service.service import Service
from fogwire import Gateway
from fogwire.operators.cordons import set_cordon
from fogwire.operators.operator_link import OperatorLink
from fogwire.transport.servers import MqttServer
from loadgen.demo.live_gateways import LiveTraffic
from loadgen.demo.live_plant import BOXES, HALLS, REGION, LivePlant
from loadgen.demo.live_processes import run_together
from loadgen.demo.live_results import LiveResult, RobotResult, Row
from loadgen.demo.robot import CONTROL_MS, Robot
from loadgen.demo.waiting import TIMEOUT_S, raise_its_error, until

_AGENT_SETTINGS = "measure_every_s = 0.5\ndrain_timeout_s = 0"
"""So that a slowdown shows within a row, and Ctrl-C ends the agents at once."""
_SLOWED_MS = 300
_MOVE_S = 10.0
"""A short demonstration goes on for up to this long, until the robot has left the drained box."""
_ROWS = 16
"""With the events between them, they fill a terminal of 24 lines."""


class LiveDemo:
    def __init__(
        self, duration_s: float, seed: int, show: Callable[[Row], None], tell: Callable[[str], None]
    ) -> None:
        self._duration_s = duration_s
        self._show = show
        self._tell = tell
        self._traffic = LiveTraffic(seed)
        self._result = self._traffic.result
        self._robot: Robot | None = None

    async def run(self, stop: asyncio.Event, http: tuple[str, int]) -> LiveResult:
        async with contextlib.AsyncExitStack() as stack:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="fogbroker-")))
            server = await stack.enter_async_context(embedded_server(0))
            plant = LivePlant(folder, _AGENT_SETTINGS)
            self._service = Service(plant.config, [server], str(folder / "journal.db"))
            await stack.enter_async_context(self._service)
            try:
                page = await stack.enter_async_context(http_server(self._service, *http))
            except RunFailedError:
                page = await stack.enter_async_context(http_server(self._service, http[0], 0))
            self._tell(f"The status page is at http://{page} while this runs.")
            serving = asyncio.create_task(self._service.run())
            playing = asyncio.create_task(self._play(server, plant, folder))
            stopping = asyncio.create_task(stop.wait())
            await asyncio.wait([serving, playing, stopping], return_when=asyncio.FIRST_COMPLETED)
            self._result.interrupted = stop.is_set()
            stopping.cancel()
            playing.cancel()
            await asyncio.wait([playing])
            self._service.stop()
            await serving
            raise_its_error(playing)
        return self._summed_up()

    def _summed_up(self) -> LiveResult:
        result, starts_ms = self._result, self._traffic.starts_ms
        result.share_kept = result.deadlines_kept / result.jobs if result.jobs else None
        result.median_start_ms = statistics.median(starts_ms) if starts_ms else None
        jobs = sorted(self._robot.jobs if self._robot else [], key=lambda job: job.sent_at)
        result.robot = RobotResult(
            jobs=len(jobs),
            jobs_lost=sum(job.worker_pid is None for job in jobs),
            longest_wait_ms=max((job.waited_s * 1000 for job in jobs), default=0.0),
            nodes=[node for node, _ in itertools.groupby(job.node for job in jobs)],
        )
        return result

    @property
    def _state(self) -> State:
        pipeline = self._service.regions.by_name[REGION].pipeline
        assert pipeline is not None
        return pipeline.allocator.state

    async def _play(self, server: MqttServer, plant: LivePlant, folder: Path) -> None:
        await until(lambda: not self._service.why_not_ready())
        programs = [run_together("network", folder, plant.switches_command)]
        programs += [
            run_together(name, node.folder, node.sample_command, node.agent_command(server))
            for name, node in plant.nodes.items()
        ]
        async with asyncio.TaskGroup() as group:
            running = [group.create_task(program) for program in programs]
            await until(lambda: self._delays_ms().keys() == BOXES.keys())
            self._tell(f"{', '.join(BOXES)} have announced themselves.")
            async with (
                aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(total=TIMEOUT_S)) as http,
                Gateway(server, REGION, "robot", timeout_s=TIMEOUT_S) as gateway,
                gateway.keep(
                    CONTROL_MS, service="control", zone="hall-b", wait_s=TIMEOUT_S
                ) as kept,
                asyncio.TaskGroup() as acts,
            ):
                robot = self._robot = Robot(kept, http, plant, "hall-b")
                start = time.monotonic()
                acts.create_task(robot.run())
                acts.create_task(self._traffic.run(server, plant, http, self._duration_s))
                trouble = acts.create_task(self._make_trouble(start, server, plant, robot))
                await self._watch(start, robot)
                await trouble
                robot.stop()
            for task in running:
                task.cancel()

    async def _make_trouble(
        self, start: float, server: MqttServer, plant: LivePlant, robot: Robot
    ) -> None:
        async def at(share: float) -> None:
            await asyncio.sleep(start + share * self._duration_s - time.monotonic())

        await at(0.26)
        self._tell("The robot drives from hall-b to hall-a.")
        robot.drive_to("hall-a")
        await at(0.45)
        self._tell(f"box-b slows to {_SLOWED_MS} ms, and only its probes can tell.")
        plant.nodes["box-b"].set_work_ms({"control": _SLOWED_MS})
        await at(0.70)
        async with robot.kept.use(TIMEOUT_S) as lease:
            self._tell(f"{lease.node}, which the robot is using, is drained.")
        async with OperatorLink(server, REGION, lease.node, TIMEOUT_S) as operator:
            await set_cordon(operator, True)
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_MOVE_S):
                await until(lambda: any(job.node != lease.node for job in robot.jobs[-1:]))

    def _delays_ms(self) -> dict[str, list[float]]:
        """Of the nodes that are on sale to both halls."""
        inventory = self._state.inventory
        delays_ms = {
            name: [min(inventory.delay_ms(vmi, hall, "control") for vmi in vmis) for hall in HALLS]
            for name in BOXES
            if (vmis := [vmi for vmi in inventory.config.vmis if vmi.node == name])
        }
        return {name: ms for name, ms in delays_ms.items() if max(ms) < math.inf}

    async def _watch(self, start: float, robot: Robot) -> None:
        result, grants = self._result, self._traffic.grants
        declined = jobs = kept = 0
        for row in range(1, _ROWS + 1):
            await asyncio.sleep(start + self._duration_s * row / _ROWS - time.monotonic())
            state, result.duration_s = self._state, self._duration_s * row / _ROWS
            result.learnt_rate_per_s = state.plan_inputs.learner.report()["rate_per_s"]
            self._show(
                Row(
                    elapsed_s=result.duration_s,
                    grants=grants.copy(),
                    delays_ms=self._delays_ms(),
                    cordoned=[name for name, node in state.nodes.items() if node.cordoned],
                    declined=result.declined.total() - declined,
                    jobs=result.jobs - jobs,
                    kept=result.deadlines_kept - kept,
                    robot_node=lease.node if (lease := robot.kept.lease) else None,
                )
            )
            grants.clear()
            declined, jobs, kept = result.declined.total(), result.jobs, result.deadlines_kept
