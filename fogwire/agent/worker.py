"""One lease's worker: it is started, becomes ready, and ends or is stopped."""

import asyncio
import contextlib
import logging
import os
import signal
import subprocess
import time

from fogwire.agent.addresses import Endpoint, endpoint_of
from fogwire.agent.processes import Processes, Running, without_secrets
from fogwire.agent.samplers import NEXT_ADDRESS_AFTER_S
from fogwire.agent.settings import Settings
from fogwire.agent.start_faults import StartFaults
from fogwire.agent.waiting import first, within
from fogwire.errors import quoted
from fogwire.messages import DEFAULT_SERVICE, Holding
from fogwire.nodes.node import Node
from fogwire.protocol.codec import encode

_SETTLED_S = 3.0
"""Under "started", a worker counts as loading for so long. Most that cannot load end by then."""
_KNOCK_EVERY_S = 0.01, 0.1
"""At first and at most: a quick worker's holder is not kept waiting, nor a slow one's node busy."""
_KNOCK_TIMEOUT_S = 1.0
"""A firewall may drop an early handshake, and TCP would repeat it ever more slowly."""
_SENT_FROM_OUTSIDE = (-signal.SIGKILL, -signal.SIGTERM)

_log = logging.getLogger("fognode")


class Worker:
    def __init__(
        self, holding: Holding, settings: Settings, node: Node, faults: StartFaults
    ) -> None:
        self.is_over = asyncio.Event()
        """Its lease has ended, or is being released."""
        self._holding = holding
        self._settings = settings
        self._node = node
        self._faults = faults
        self._service = holding.service or DEFAULT_SERVICE
        vmi = (settings.vmis or {}).get(holding.vmi)
        self._address = vmi.address if vmi else None
        self._listens = settings.ready_when == "listening"

    async def run(self, processes: Processes, turn: asyncio.Lock) -> None:
        """Start it in its turn, unless its lease is over by then. Return when it has gone."""
        if (command := self._settings.command(self._service)) is None:
            self._fail_to_start(
                f"the node has no command for {self._service}", task_may_be_bad=False
            )
            return
        task = encode(self._holding.task) + b"\n"
        try:
            async with contextlib.AsyncExitStack() as stack:
                async with turn:
                    if self.is_over.is_set():
                        return
                    running = processes.running(command, self._environ(), task)
                    process = await stack.enter_async_context(running)
                await self._watch(process)
        except (OSError, ValueError, subprocess.SubprocessError) as error:
            cause = (
                f"cannot start {quoted(command[0])}: {getattr(error, 'strerror', None) or error}"
            )
            # The gateway's name is in the environment, and may be what cannot be encoded.
            self._fail_to_start(cause, task_may_be_bad=isinstance(error, ValueError))

    def _environ(self) -> dict[str, str]:
        holding = self._holding
        return without_secrets(os.environ) | {
            "FOG_LEASE_ID": holding.lease_id,
            "FOG_VMI": holding.vmi,
            "FOG_GATEWAY": holding.gateway,
            "FOG_DEADLINE_MS": repr(holding.deadline_ms),
            "FOG_SERVICE": holding.service or "",
            "FOG_ZONE": holding.zone or "",
            "FOG_ADDRESS": self._address or "",
        }

    async def _watch(self, process: Running) -> None:
        timeout_s, started_at = self._settings.start_timeout_s, time.monotonic()
        if self._listens and not await self._comes_to_listen(process):
            return
        self._node.ready(self._holding.lease_id)
        is_young = await within(timeout_s, self._either_end(process))
        age_s = time.monotonic() - started_at
        if not is_young:
            self._faults.worked(self._holding.vmi, self._service)
            await self._either_end(process)
        is_loading = not self._listens and age_s < _SETTLED_S and is_young
        if self.is_over.is_set():
            if not is_loading:
                self._faults.worked(self._holding.vmi, self._service)
        elif (status := process.exit_status.result()) == 0:
            self._faults.worked(self._holding.vmi, self._service)
            self._release("finished", _ending(status))
        elif is_young:
            is_own_fault = is_loading and status not in _SENT_FROM_OUTSIDE
            self._fail_to_start(
                _ending(status), task_may_be_bad=self._may_blame_task(process) or not is_own_fault
            )
        else:
            self._release("failed", _ending(status))

    async def _comes_to_listen(self, process: Running) -> bool:
        timeout_s = self._settings.start_timeout_s
        if (endpoint := endpoint_of(self._address)) is None:
            self._fail_to_start("the node's file has no such VMI", task_may_be_bad=False)
            return False
        in_time = await within(timeout_s, first(_listening(endpoint), self._either_end(process)))
        if self.is_over.is_set():
            return False
        if process.exit_status.done():
            fault = f"{_ending(process.exit_status.result())} before it listened"
        elif not in_time:
            fault = f"the worker did not listen at {self._address} within {timeout_s:g} s"
        else:
            return True
        self._fail_to_start(fault, task_may_be_bad=self._may_blame_task(process))
        return False

    def _may_blame_task(self, process: Running) -> bool:
        """The lack of a task can be at fault too, but only once some lease has fared better."""
        has_suspect = self._holding.task is not None or self._service in self._faults.have_worked
        return has_suspect and process.has_read_input()

    async def _either_end(self, process: Running) -> None:
        await first(asyncio.shield(process.exit_status), self.is_over.wait())

    def _fail_to_start(self, fault: str, *, task_may_be_bad: bool) -> None:
        # First, so that the broker does not sell the VMI again as soon as it is released.
        suspect = self._holding.gateway if task_may_be_bad else None
        self._faults.failed(self._holding.vmi, self._service, fault, suspect)
        self._release("failed", fault)

    def _release(self, cause: str, detail: str) -> None:
        if not self.is_over.is_set():
            level = logging.WARNING if cause == "failed" else logging.INFO
            _log.log(level, "VMI %s: %s; releasing the lease", self._holding.vmi, detail)
            self._node.release(self._holding.lease_id, cause, detail)
            self.is_over.set()


def _ending(status: int) -> str:
    return f"the worker ended {f'by signal {-status}' if status < 0 else f'with status {status}'}"


async def _listening(endpoint: Endpoint) -> None:
    """Return once the endpoint takes a connection."""
    pause_s, longest_s = _KNOCK_EVERY_S
    while True:
        with contextlib.suppress(OSError):
            async with asyncio.timeout(_KNOCK_TIMEOUT_S):
                connection, _ = await asyncio.get_running_loop().create_connection(
                    asyncio.Protocol, *endpoint, happy_eyeballs_delay=NEXT_ADDRESS_AFTER_S
                )
            with contextlib.closing(connection):
                # TCP lets a socket connect to itself, if it is lent the port that it asks for.
                if connection.get_extra_info("sockname") != connection.get_extra_info("peername"):
                    return
        await asyncio.sleep(pause_s)
        pause_s = min(pause_s * 1.1, longest_s)
