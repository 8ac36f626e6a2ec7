"""A robot that keeps a lease, sends it a job every 20 ms, and notes what becomes of each."""

import asyncio
import time
from dataclasses import dataclass

import aiohttp

from fogwire import KeptLease, Lease
from loadgen.demo.live_plant import LivePlant
from loadgen.demo.waiting import TIMEOUT_S

CONTROL_MS = 250
"""The deadline of a control job. The other hall's box cannot keep it."""
JOB_EVERY_S = 0.02


async def send_job(http: aiohttp.ClientSession, switch_url: str, lease: Lease) -> int | None:
    """Return the id of the process that did it, or None if it was lost."""
    token = {"Authorization": f"Bearer {lease.lease_id}"}
    try:
        # A POST is never sent again behind our back.
        async with http.post(f"{lease.address}/work", headers=token, proxy=switch_url) as response:
            return int(response.headers["Worker-Pid"]) if response.ok else None
    except (aiohttp.ClientError, TimeoutError):
        return None


@dataclass(frozen=True)
class RobotJob:
    """Times are `time.monotonic`'s."""

    waited_s: float
    """For a lease, since there was none that worked. It is 0 if there was one."""
    sent_at: float
    ended_at: float
    node: str
    lease_id: str
    worker_pid: int | None
    """None if the job was lost."""


class Robot:
    def __init__(
        self, kept: KeptLease, http: aiohttp.ClientSession, plant: LivePlant, hall: str
    ) -> None:
        self.kept = kept
        self.jobs: list[RobotJob] = []
        """Those that have ended."""
        self._http, self._plant, self._hall = http, plant, hall
        self._is_stopping = False

    def drive_to(self, hall: str) -> None:
        self._hall = hall
        self.kept.move(hall)

    def stop(self) -> None:
        self._is_stopping = True

    async def run(self) -> None:
        """Send jobs on the beat, whether or not the earlier ones have ended, until `stop`."""
        async with asyncio.TaskGroup() as group:
            while not self._is_stopping:
                group.create_task(self._do_job())
                await asyncio.sleep(JOB_EVERY_S - time.monotonic() % JOB_EVERY_S)

    async def _do_job(self) -> None:
        due_at, had_lease = time.monotonic(), self.kept.lease is not None
        async with self.kept.use(TIMEOUT_S) as lease:
            sent_at = time.monotonic()
            pid = await send_job(self._http, self._plant.switch_urls[self._hall], lease)
            if pid is None:
                self.kept.replace(lease)
        waited_s = 0.0 if had_lease else sent_at - due_at
        self.jobs.append(
            RobotJob(waited_s, sent_at, time.monotonic(), lease.node, lease.lease_id, pid)
        )
