"""The agent's life: it connects, serves until it is told to stop, drains, and leaves."""

import asyncio
import contextlib
import logging

from fogwire.agent.delays import NodeDelays
from fogwire.agent.processes import Processes
from fogwire.agent.settings import Settings
from fogwire.agent.start_faults import StartFaults
from fogwire.agent.waiting import first, until, within
from fogwire.agent.workers import Workers
from fogwire.errors import LinkError, LinkRefusedError
from fogwire.messages import Holding
from fogwire.nodes.node import Node
from fogwire.protocol.topics import Address
from fogwire.transport.servers import Server

_GATHER_S = 0.1
"""Changes of the delays within this time are announced together."""
_RETRY_S = 2.0
"""Between tries at a server that is not up yet. Many nodes may be waiting for it."""
_LAST_SYNC_S = 2.0
"""A broker that has not answered a drain by now is away, and grants nothing."""
_UNANSWERED_S = 10.0
"""Longer than a broker takes to start, so that a warning means a mistake."""
_OFFLINE_DRAIN_S = 30.0
"""Without `offline_timeout_s`: long enough for a server to restart, if it is coming back."""

_log = logging.getLogger("fognode")


class Agent:
    def __init__(self, settings: Settings, server: Server) -> None:
        self._settings = settings
        self._server = server
        self._delays_changed = asyncio.Event()
        self._delays = NodeDelays(settings, self._delays_changed.set)
        self._start_faults = StartFaults(settings, self._announce)
        self._workers: Workers | None = None
        self._draining = asyncio.Event()
        self._hurrying = asyncio.Event()
        self._paused = False
        self._node = Node(
            server,
            settings.region,
            settings.name,
            on_assign=self._on_assign,
            on_revoke=self._on_revoke,
            heartbeat_s=settings.heartbeat_s,
            reports_ready=bool(settings.commands),
        )

    def stop(self) -> None:
        """The first call drains the node. The second ends the leases that are left."""
        (self._hurrying if self._draining.is_set() else self._draining).set()

    async def run(self) -> None:
        settings, node = self._settings, self._node
        async with contextlib.AsyncExitStack() as stack:
            if settings.commands:
                topic = self._server.topic(Address(node.region, "nodes", node.name))
                processes = Processes(
                    f"{topic} on {self._server}", settings.folder, settings.stop_grace_s
                )
                await stack.enter_async_context(processes)
                self._workers = Workers(settings, processes, node, self._start_faults)
                stack.callback(asyncio.create_task(processes.reap_orphans()).cancel)
                stack.push_async_callback(self._workers.stop_all)
            await stack.enter_async_context(self._delays)
            await first(self._connect(stack), self._draining.wait())
            if node.connected or not self._draining.is_set():
                await first(
                    self._drain_when_told(),
                    node.serve_forever(),
                    self._keep_announcing(),
                    self._log_standing(),
                    self._give_up_when_offline(),
                )

    async def _connect(self, stack: contextlib.AsyncExitStack) -> None:
        """A node may well start before its server does, so only a refusal is final."""
        last_cause = None
        while True:
            self._announce()
            try:
                await stack.enter_async_context(self._node)
            except LinkRefusedError:
                raise
            except LinkError as error:
                if last_cause != (last_cause := str(error)):
                    _log.warning("%s; trying again every %g s", error, _RETRY_S)
                await asyncio.sleep(_RETRY_S)
            else:
                _log.info("connected to %s as %s", self._server, self._node.name)
                return

    def _announce(self) -> None:
        delays, node = self._delays, self._node
        self._delays_changed.clear()
        # VMIs that the broker has from its configuration can be withdrawn only by draining.
        pause = delays.unreachable and delays.vmis is None
        if pause != self._paused and not self._draining.is_set():
            self._paused = pause
            (node.drain if pause else node.resume)()
        faults = delays.faults()
        for vmi, by_service in self._start_faults.faults().items():
            if not isinstance(measured := faults.get(vmi, {}), str):
                faults[vmi] = measured | by_service
        node.announce(rtt_ms=delays.rtt_ms, vmis=delays.vmis, faults=faults)

    async def _keep_announcing(self) -> None:
        while True:
            await self._delays_changed.wait()
            self._announce()
            await asyncio.sleep(_GATHER_S)

    async def _log_standing(self) -> None:
        node = self._node
        if not await within(_UNANSWERED_S, node.wait_synced()):
            _log.warning(
                "no broker has answered. Check that one serves the region %s with open_fleet = "
                "true, that `fogbroker nodes` shows no refusal, and the server's access list",
                node.region,
            )
            await node.wait_synced()
        _log.info("%s is up in the region %s", node.name, node.region)
        while True:
            await until(lambda: node.cordoned)
            _log.info("an operator has cordoned the node")
            await until(lambda: not node.cordoned)
            _log.info("the cordon is lifted")

    async def _give_up_when_offline(self) -> None:
        if (limit_s := self._settings.offline_timeout_s) is None:
            await asyncio.Event().wait()
            return
        while True:
            await self._offline_for(limit_s)
            await self._end_leases(f"the node was cut off from its server for {limit_s:g} s")
            await until(lambda: self._node.connected)

    async def _offline_for(self, limit_s: float) -> None:
        node = self._node
        while True:
            await until(lambda: not node.connected)
            if not await within(limit_s, until(lambda: node.connected)):
                _log.warning("offline for %g s", limit_s)
                return

    async def _drain_when_told(self) -> None:
        node, settings = self._node, self._settings
        await self._draining.wait()
        node.drain()
        _log.info("draining, with %d leases; a second signal ends them", len(node.leases))
        ends = [self._emptied(), self._hurrying.wait()]
        if settings.offline_timeout_s is None:
            ends.append(self._offline_for(_OFFLINE_DRAIN_S))
        await within(settings.drain_timeout_s, first(*ends))
        await self._end_leases("the node's agent was stopped")

    async def _emptied(self) -> None:
        node, workers = self._node, self._workers
        # A grant may be on its way.
        await within(_LAST_SYNC_S, first(node.wait_synced(), until(lambda: not node.connected)))
        if workers is None:
            await until(lambda: not node.leases or not node.connected)
        else:
            # A lease whose worker has ended is only waiting for a broker, which may be away.
            await until(lambda: workers.are_idle)

    async def _end_leases(self, why: str) -> None:
        if leases := self._node.leases:
            _log.info("ending %d leases", len(leases))
        for lease_id in leases:
            self._node.release(lease_id, "evicted", why)
        if self._workers is not None:
            await self._workers.stop_all()

    # A lease's id is its holder's secret, so the log never has it.
    def _on_assign(self, holding: Holding) -> None:
        purpose = "" if holding.service is None else f" for {holding.service}"
        _log.info("VMI %s: leased to %r%s", holding.vmi, holding.gateway, purpose)
        if self._workers is not None:
            self._workers.start(holding)

    def _on_revoke(self, holding: Holding, reason: str) -> None:
        _log.info("VMI %s: the lease has ended (%s)", holding.vmi, reason)
        if self._workers is not None:
            self._workers.stop(holding.lease_id)
