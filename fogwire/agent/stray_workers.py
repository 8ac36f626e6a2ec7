"""Processes that work on a lease here, and that this agent did not start.

They are a twin's workers, which it is about to stop, or what left the group of an earlier agent's
worker. Either is known by the lease's id in its environment. Only Linux shows that.
"""

import asyncio
import contextlib
import os
import signal
import time
from pathlib import Path

_VARIABLE = b"FOG_LEASE_ID="
_POLL_S = 0.1
"""Each look reads the environment of every process."""


def processes_by_lease() -> dict[str, list[int]]:
    found: dict[str, list[int]] = {}
    for folder in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            for entry in (folder / "environ").read_bytes().split(b"\0"):
                if entry.startswith(_VARIABLE):
                    lease_id = os.fsdecode(entry.removeprefix(_VARIABLE))
                    found.setdefault(lease_id, []).append(int(folder.name))
    return found


async def outlast(lease_id: str, grace_s: float) -> None:
    """Wait for a lease's strays to end, and kill those that are left after the grace.

    They get no SIGTERM: a twin that saw its worker end so would report that the lease had failed.
    """
    kill_at = time.monotonic() + grace_s
    while left := (await asyncio.to_thread(processes_by_lease)).get(lease_id):
        for pid in left if time.monotonic() > kill_at else ():
            with contextlib.suppress(OSError):
                os.kill(pid, signal.SIGKILL)
        await asyncio.sleep(_POLL_S)
