"""One worker for each lease, and one at a time on each VMI."""

import asyncio
from functools import cached_property

from fogwire.agent import stray_workers
from fogwire.agent.processes import Processes
from fogwire.agent.settings import Settings
from fogwire.agent.start_faults import StartFaults
from fogwire.agent.waiting import first
from fogwire.agent.worker import Worker
from fogwire.messages import Holding
from fogwire.nodes.node import Node


class Workers:
    def __init__(
        self, settings: Settings, processes: Processes, node: Node, faults: StartFaults
    ) -> None:
        self._settings = settings
        self._processes = processes
        self._node = node
        self._faults = faults
        self._by_lease: dict[str, Worker] = {}
        self._last_on_vmi: dict[str, asyncio.Task[None]] = {}
        self._turn_to_start = asyncio.Lock()
        """A start blocks the event loop, so hundreds in a row would hold up the heartbeats."""

    @property
    def are_idle(self) -> bool:
        """Whether every worker has gone."""
        return not self._last_on_vmi

    def start(self, holding: Holding) -> None:
        worker = Worker(holding, self._settings, self._node, self._faults)
        self._by_lease[holding.lease_id] = worker
        self._node.report_workers(True)
        earlier = self._last_on_vmi.get(holding.vmi)
        self._last_on_vmi[holding.vmi] = asyncio.create_task(self._work(holding, worker, earlier))

    def stop(self, lease_id: str) -> None:
        if (worker := self._by_lease.pop(lease_id, None)) is not None:
            worker.is_over.set()

    async def stop_all(self) -> None:
        """Return when every worker has gone, even one that starts meanwhile."""
        while self._last_on_vmi:
            for lease_id in list(self._by_lease):
                self.stop(lease_id)
            await asyncio.wait(self._last_on_vmi.values(), timeout=0.1)

    @cached_property
    def _leases_with_strays(self) -> set[str]:
        """Strays are older than this agent's first worker, so one look will do."""
        return set(stray_workers.processes_by_lease())

    async def _work(
        self, holding: Holding, worker: Worker, earlier: "asyncio.Task[None] | None"
    ) -> None:
        try:
            # The VMI's last worker may still be in its grace, and hold its port.
            if earlier is not None:
                await asyncio.wait([earlier])
            if holding.lease_id in self._leases_with_strays:
                grace_s = self._settings.stop_grace_s
                await first(stray_workers.outlast(holding.lease_id, grace_s), worker.is_over.wait())
            await worker.run(self._processes, self._turn_to_start)
        finally:
            if self._last_on_vmi[holding.vmi] is asyncio.current_task():
                del self._last_on_vmi[holding.vmi]
                self._node.report_workers(not self.are_idle)
