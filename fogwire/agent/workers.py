"""One worker for each lease, and one at a time on each VMI."""

import asyncio
import logging
import os
import subprocess
from collections.abc import Callable, Sequence
from typing import Any

from fogwire.agent.processes import Processes, without_secrets
from fogwire.messages import Holding
from fogwire.protocol.codec import encode

_log = logging.getLogger("fognode")


class Workers:
    def __init__(
        self, command: Sequence[str], processes: Processes, release: Callable[[str], None]
    ) -> None:
        self._command = command
        self._processes = processes
        self._release = release
        self._ends: dict[str, asyncio.Future[None]] = {}
        self._last_on_vmi: dict[str, asyncio.Task[None]] = {}

    def start(self, holding: Holding) -> None:
        end = self._ends[holding.lease_id] = asyncio.get_running_loop().create_future()
        earlier = self._last_on_vmi.get(holding.vmi)
        self._last_on_vmi[holding.vmi] = asyncio.create_task(self._work(holding, end, earlier))

    def stop(self, lease_id: str) -> None:
        if (end := self._ends.pop(lease_id, None)) is not None:
            end.set_result(None)

    async def stop_all(self) -> None:
        """Return when every worker has gone."""
        while self._last_on_vmi:
            for lease_id in list(self._ends):
                self.stop(lease_id)
            await asyncio.wait(self._last_on_vmi.values(), timeout=0.1)

    async def _work(
        self, holding: Holding, end: "asyncio.Future[None]", earlier: "asyncio.Task[None] | None"
    ) -> None:
        try:
            # The VMI's last worker may still be in its grace, and hold its port.
            if earlier is not None:
                await asyncio.wait([earlier])
            if not end.done():
                await self._run(holding, end)
        except (OSError, ValueError, subprocess.SubprocessError) as error:
            _log.error(
                "VMI %s: cannot start %r, so the lease is released: %s",
                *(holding.vmi, self._command[0], error),
            )
            self._release(holding.lease_id)
        finally:
            if self._last_on_vmi[holding.vmi] is asyncio.current_task():
                del self._last_on_vmi[holding.vmi]

    async def _run(self, holding: Holding, end: "asyncio.Future[None]") -> None:
        environ = without_secrets(os.environ) | {
            "FOG_LEASE_ID": holding.lease_id,
            "FOG_VMI": holding.vmi,
            "FOG_GATEWAY": holding.gateway,
            "FOG_DEADLINE_MS": repr(holding.deadline_ms),
        }
        task = encode(holding.task) + b"\n"
        async with self._processes.running(self._command, environ, task) as exited:
            either: list[asyncio.Future[Any]] = [exited, end]
            await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
            if not end.done():
                status = exited.result()
                how = f"by signal {-status}" if status < 0 else f"with status {status}"
                level = logging.WARNING if status else logging.INFO
                _log.log(
                    level, "VMI %s: its worker ended %s; releasing the lease", holding.vmi, how
                )
                self._release(holding.lease_id)
