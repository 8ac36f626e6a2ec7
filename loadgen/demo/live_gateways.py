"""The live demonstration's everyday traffic: applications that come, time their jobs, and go."""

import asyncio
import contextlib
import random
import time
from collections import Counter

import aiohttp

from fogwire import Gateway
from fogwire.transport.servers import MqttServer
from loadgen.demo.live_plant import HALLS, REGION, LivePlant
from loadgen.demo.live_results import LiveResult, RobotResult
from loadgen.demo.robot import CONTROL_MS, send_job
from loadgen.demo.waiting import TIMEOUT_S

_DEADLINES_MS = {"control": CONTROL_MS, "vision": 500}
_WEIGHTS = (3, 1)
# About four leases at a time: a few marks in each row, with room left for the robot to move.
_REQUESTS_PER_S = 4.0
_HOLDS_S = (0.5, 1.5)
_BETWEEN_JOBS_S = 0.1
_GATEWAYS_IN_A_HALL = 2


class LiveTraffic:
    def __init__(self, seed: int) -> None:
        self.result = LiveResult(
            declined=Counter(),
            grants_by_node=Counter(),
            grants_by_hall={h: {service: Counter() for service in _DEADLINES_MS} for h in HALLS},
            robot=RobotResult(),
        )
        self.grants: list[tuple[str, str, str]] = []
        self.starts_ms: list[float] = []
        self._dice = random.Random(seed)

    async def run(
        self, server: MqttServer, plant: LivePlant, http: aiohttp.ClientSession, duration_s: float
    ) -> None:
        dice, start = self._dice, time.monotonic()
        async with contextlib.AsyncExitStack() as stack:
            gateways = []
            for hall in HALLS:
                for number in range(1, _GATEWAYS_IN_A_HALL + 1):
                    gateway = Gateway(server, REGION, f"{hall}-line-{number}", timeout_s=TIMEOUT_S)
                    gateways.append((await stack.enter_async_context(gateway), hall))
            group, due_s = await stack.enter_async_context(asyncio.TaskGroup()), 0.0
            while due_s < duration_s:
                await asyncio.sleep(start + due_s - time.monotonic())
                gateway, hall = dice.choice(gateways)
                need = hall, dice.choices(list(_DEADLINES_MS), _WEIGHTS)[0], dice.uniform(*_HOLDS_S)
                group.create_task(self._apply(gateway, http, plant.switch_urls[hall], *need))
                due_s += dice.expovariate(_REQUESTS_PER_S)

    async def _apply(
        self,
        gateway: Gateway,
        http: aiohttp.ClientSession,
        switch_url: str,
        hall: str,
        service: str,
        hold_s: float,
    ) -> None:
        """One application's whole life."""
        result, deadline_ms = self.result, _DEADLINES_MS[service]
        async with gateway.lease(deadline_ms, zone=hall, service=service) as lease:
            result.requests += 1
            if not lease:
                result.declined[lease.reason] += 1
                return
            result.granted += 1
            result.grants_by_node[lease.node] += 1
            result.grants_by_hall[hall][service][lease.node] += 1
            self.grants.append((lease.node, hall, service))
            granted_at = time.monotonic()
            if not await lease.wait_ready():
                # A worker that never starts has missed its deadline.
                result.jobs += 1
                return
            self.starts_ms.append((time.monotonic() - granted_at) * 1000)
            end_at = time.monotonic() + hold_s
            while (sent_at := time.monotonic()) < end_at and lease.degraded is None:
                was_done = await send_job(http, switch_url, lease) is not None
                result.jobs += 1
                result.deadlines_kept += (
                    was_done and time.monotonic() - sent_at <= deadline_ms / 1e3
                )
                await asyncio.sleep(_BETWEEN_JOBS_S)
            result.degraded += lease.degraded is not None
