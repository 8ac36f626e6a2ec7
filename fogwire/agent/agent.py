"""The agent's life: it connects, serves until it is told to stop, drains, and leaves."""

import asyncio
import contextlib
import logging
from collections.abc import Awaitable, Callable

from fogwire.agent.delays import Delays
from fogwire.agent.processes import Processes
from fogwire.agent.settings import Settings
from fogwire.agent.workers import Workers
from fogwire.errors import LinkError, LinkRefusedError
from fogwire.messages import Holding
from fogwire.nodes.node import Node
from fogwire.protocol.topics import Address
from fogwire.transport.servers import Server

_TICK_S = 0.1
"""Changes of the delays within this time are announced together."""
_RETRY_S = 2.0
_LAST_SYNC_S = 2.0
_UNANSWERED_S = 10.0

_log = logging.getLogger("fognode")


class Agent:
    def __init__(self, settings: Settings, server: Server) -> None:
        self._settings = settings
        self._server = server
        self._delays = Delays(settings)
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
        )

    def stop(self) -> None:
        """The first call drains the node. The second ends the leases that are left."""
        (self._hurrying if self._draining.is_set() else self._draining).set()

    async def run(self) -> None:
        settings, node = self._settings, self._node
        async with contextlib.AsyncExitStack() as stack:
            if settings.run is not None:
                topic = self._server.topic(Address(node.region, "nodes", node.name))
                processes = Processes(
                    f"{topic} on {self._server}", settings.folder, settings.stop_grace_s
                )
                await stack.enter_async_context(processes)
                self._workers = Workers(settings.run, processes, node.release)
                stack.push_async_callback(self._workers.stop_all)
            await stack.enter_async_context(self._delays)
            await _first(self._connect(stack), self._draining.wait())
            if node.connected or not self._draining.is_set():
                await _first(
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
        delays.changed.clear()
        # VMIs that the broker has from its configuration can be withdrawn only by draining.
        pause = delays.unreachable and delays.vmis is None
        if pause != self._paused and not self._draining.is_set():
            self._paused = pause
            (node.drain if pause else node.resume)()
        node.announce(rtt_ms=delays.rtt_ms, vmis=delays.vmis)

    async def _keep_announcing(self) -> None:
        while True:
            await self._delays.changed.wait()
            self._announce()
            await asyncio.sleep(_TICK_S)

    async def _log_standing(self) -> None:
        node = self._node
        if not await _within(_UNANSWERED_S, node.wait_synced()):
            _log.warning(
                "no broker has answered. Check that one serves the region %s with open_fleet = "
                "true, that `fogbroker nodes` shows no refusal, and the server's access list",
                node.region,
            )
            await node.wait_synced()
        _log.info("%s is up in the region %s", node.name, node.region)
        while True:
            await _until(lambda: node.cordoned)
            _log.info("an operator has cordoned the node")
            await _until(lambda: not node.cordoned)
            _log.info("the cordon is lifted")

    async def _give_up_when_offline(self) -> None:
        node, limit_s = self._node, self._settings.offline_timeout_s
        if limit_s is None:
            await asyncio.Event().wait()
        while True:
            await _until(lambda: not node.connected)
            if not await _within(limit_s, _until(lambda: node.connected)):
                _log.warning("offline for %g s: giving up %d leases", limit_s, len(node.leases))
                await self._end_leases()
                await _until(lambda: node.connected)

    async def _drain_when_told(self) -> None:
        node = self._node
        await self._draining.wait()
        node.drain()
        _log.info("draining, with %d leases; a second signal ends them", len(node.leases))

        async def empty() -> None:
            # A grant may be on its way.
            await _within(_LAST_SYNC_S, node.wait_synced())
            await _until(lambda: not node.leases)

        await _within(self._settings.drain_timeout_s, _first(empty(), self._hurrying.wait()))
        if node.leases:
            _log.info("ending %d leases", len(node.leases))
            await self._end_leases()

    async def _end_leases(self) -> None:
        for lease_id in self._node.leases:
            self._node.release(lease_id)
        if self._workers is not None:
            await self._workers.stop_all()

    # A lease's id is its holder's secret, so the log never has it.
    def _on_assign(self, holding: Holding) -> None:
        _log.info("VMI %s: leased to %r", holding.vmi, holding.gateway)
        if self._workers is not None:
            self._workers.start(holding)

    def _on_revoke(self, holding: Holding, reason: str) -> None:
        _log.info("VMI %s: the lease has ended (%s)", holding.vmi, reason)
        if self._workers is not None:
            self._workers.stop(holding.lease_id)


async def _first(*works: Awaitable[object]) -> None:
    """Wait for one to end, cancel the others, and raise its error if it had one."""
    tasks = [asyncio.ensure_future(work) for work in works]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
    for task in done:
        task.result()


async def _within(timeout_s: float | None, work: Awaitable[object]) -> bool:
    try:
        async with asyncio.timeout(timeout_s):
            await work
    except TimeoutError:
        return False
    return True


async def _until(condition: Callable[[], bool]) -> None:
    while not condition():
        await asyncio.sleep(_TICK_S)
