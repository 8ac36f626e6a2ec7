"""The client that a fog node runs."""

import asyncio
import inspect
import itertools
import logging
import math
import os
import secrets
import socket
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Self

from fogwire.errors import SettingsError
from fogwire.messages import (
    RELEASE_CAUSES,
    AskSync,
    Down,
    Draining,
    Holding,
    NodeStatus,
    Release,
    ReportReady,
    Sync,
    Up,
)
from fogwire.nodes.announcement import Faults, NodeAnnouncement, RoundTrips, Vmis, as_detail
from fogwire.nodes.holdings import Change, Holdings
from fogwire.protocol.codec import decode_order, encode
from fogwire.protocol.topics import Address, check_name
from fogwire.transport.link import Delivery, LinkOptions
from fogwire.transport.reconnecting_link import ReconnectingLink, server_at
from fogwire.transport.servers import Server

_MAX_WAITING_CHANGES = 10_000
"""Past this, orders are passed over, and a `sync` makes up for them when the callbacks catch up."""

_log = logging.getLogger("fogwire")


class Node:
    """One fog node of one region. It is up inside `async with`, and down afterwards.

    `server` is as for `Gateway`. `on_assign(holding)` and `on_revoke(holding, reason)` may be
    plain or async. They are called one at a time, in order, and once for each lease. If
    `on_assign` raises, the error is logged and the lease is released. `rtt_ms`, `vmis` and
    `faults` are as for `announce`. With `reports_ready`, call `ready` for each lease.
    """

    def __init__(
        self,
        server: str | Server,
        region: str,
        name: str,
        *,
        on_assign: Callable[[Holding], object] | None = None,
        on_revoke: Callable[[Holding, str], object] | None = None,
        heartbeat_s: float = 2.0,
        rtt_ms: RoundTrips | None = None,
        vmis: Vmis | None = None,
        faults: Faults | None = None,
        reports_ready: bool = False,
        topic_prefix: str | None = None,
    ) -> None:
        if not 0 < heartbeat_s < math.inf:
            raise SettingsError("heartbeat_s must be over 0")
        self.region = check_name(region, "region")
        self.name = check_name(name, "node")
        self._on_assign = on_assign
        self._on_revoke = on_revoke
        self._heartbeat_s = heartbeat_s
        self._status = Address(region, "status", name)
        self._state: type[Up | Draining | Down] = Up
        self._announcement = NodeAnnouncement(heartbeat_s, reports_ready)
        # The broker's status shows the connections of twins, so each says where it runs.
        self._identity = f"{socket.gethostname()[:40]}:{os.getpid()}:{secrets.token_hex(4)}-"
        self._connection_numbers = itertools.count(1)
        self._connection_id: str | None = None
        self._holdings = Holdings(lambda connection: connection.startswith(self._identity))
        self._releasing: dict[str, Release] = {}
        self._ready: set[str] = set()
        self._repeats_ready = False
        self._changes: asyncio.Queue[Change] = asyncio.Queue()
        self._synced = asyncio.Event()
        self._tasks: list[asyncio.Task[None]] = []
        self._connection = ReconnectingLink(
            server_at(server, topic_prefix),
            self._next_options,
            on_deliveries=self._hear,
            on_connect=self._on_connect,
        )
        self.announce(rtt_ms=rtt_ms, vmis=vmis, faults=faults)

    async def __aenter__(self) -> Self:
        if self._state is Down:
            self._state = Up
        await self._connection.__aenter__()
        self._tasks = [asyncio.create_task(work) for work in (self._beat(), self._call_back())]
        return self

    async def __aexit__(self, *_: object) -> None:
        for task in self._tasks:
            task.cancel()
        self._become(Down)
        await self._connection.__aexit__()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    @property
    def leases(self) -> Mapping[str, Holding]:
        """What the node should hold now, by lease id."""
        return MappingProxyType(dict(self._holdings.leases))

    @property
    def cordoned(self) -> bool:
        """Whether an operator has taken the node off sale, as the broker last said."""
        return self._holdings.cordoned

    @property
    def connected(self) -> bool:
        """Whether the node has a connection to the MQTT or Kafka server now."""
        return self._connection.link is not None

    @property
    def twin(self) -> str | None:
        """The connection of a newer node of this name, while this one stands by for it."""
        return self._holdings.twin

    def announce(
        self,
        *,
        rtt_ms: RoundTrips | None = None,
        vmis: Vmis | None = None,
        faults: Faults | None = None,
    ) -> None:
        """Tell the broker the node's round trip, its whole list of VMIs, or all their faults.

        `rtt_ms` may be a mapping by zone. A VMI is its processing time in ms, or a mapping with
        `processing_ms`, which may be by service, `address` and `reserved_for`. A VMI's fault is a
        sentence that takes it off sale, or a mapping by service that takes only those off.
        What is left out stays as it was. It is said now, with each heartbeat, and on a reconnect.
        """
        self._announcement.change(rtt_ms, vmis, faults)
        self._say(self._heartbeat())

    async def serve_forever(self) -> None:
        """Wait until cancelled. Raises `LinkRefusedError` if the server shuts the node out."""
        await asyncio.wait([self._connection.task])
        self._connection.check()

    async def wait_synced(self) -> None:
        """Wait until the broker has heard of this node, and has said what it should hold."""
        synced = asyncio.create_task(self._synced.wait())
        try:
            await asyncio.wait([synced, self._connection.task], return_when=asyncio.FIRST_COMPLETED)
        finally:
            synced.cancel()
        self._connection.check()

    def drain(self) -> None:
        """Keep the present leases, and take no more. `wait_synced` then waits for the last."""
        self._become(Draining)
        self._expect_sync()
        self._say(AskSync())

    def resume(self) -> None:
        """Take leases again after `drain`."""
        self._become(Up)

    def ready(self, lease_id: str) -> None:
        """Say that a lease's worker takes work. Its holder is told, and pays from now."""
        if lease_id in self._holdings.leases:
            self._ready.add(lease_id)
            self._say(ReportReady(lease_id=lease_id))

    def report_workers(self, any_running: bool) -> None:
        """Say whether any worker runs, even on a lease that has ended. A drain waits for them."""
        if self._announcement.has_workers != any_running:
            self._announcement.has_workers = any_running
            self._say(self._heartbeat())

    def release(self, lease_id: str, cause: str | None = None, detail: str | None = None) -> None:
        """End a lease of this node's. `on_revoke` is called once the broker has done so.

        Its holder is told the `cause`, which is finished, failed or evicted, and the `detail`.
        """
        if cause is not None and cause not in RELEASE_CAUSES:
            raise SettingsError(f"cause must be one of {', '.join(RELEASE_CAUSES)}, not {cause!r}")
        if self.twin is None:
            release = Release(lease_id=lease_id, cause=cause, detail=detail and as_detail(detail))
            self._say(self._releasing.setdefault(lease_id, release))

    def _become(self, state: type[Up | Draining | Down]) -> None:
        self._state = state
        self._say(self._heartbeat())

    def _heartbeat(self) -> Up | Draining | Down:
        if issubclass(self._state, Down):
            return Down(connection=self._connection_id)
        return self._announcement.heartbeat(self._state, self._connection_id)

    def _next_options(self) -> LinkOptions:
        """Each connection has its own name, so that the late will of an earlier one is ignored."""
        self._connection_id = f"{self._identity}{next(self._connection_numbers):x}"
        return LinkOptions(
            subscriptions=[Address(self.region, "nodes", self.name)],
            destinations=[self._status],
            will=(self._status, encode(Down(connection=self._connection_id))),
        )

    def _say(self, *statuses: NodeStatus) -> None:
        self._connection.publish([(self._status, encode(status)) for status in statuses])

    def _expect_sync(self) -> None:
        self._holdings.wants_sync = True
        self._synced.clear()

    def _on_connect(self) -> None:
        self._expect_sync()
        self._repeats_ready = True
        self._report()

    def _report(self) -> None:
        """The heartbeat, with whatever else has not been answered yet."""
        self._say(self._heartbeat())
        if self._repeats_ready:
            self._repeats_ready = False
            self._say(*(ReportReady(lease_id=lease_id) for lease_id in self._ready))
        leases = self._holdings.leases
        self._releasing = {key: each for key, each in self._releasing.items() if key in leases}
        self._say(*self._releasing.values())
        if self._holdings.wants_sync:
            self._say(AskSync())

    async def _beat(self) -> None:
        while True:
            await asyncio.sleep(self._heartbeat_s)
            self._report()

    def _hear(self, deliveries: list[Delivery]) -> None:
        holdings = self._holdings
        has_asked, twin = holdings.wants_sync, holdings.twin
        for delivery in deliveries:
            order = decode_order(delivery.payload)
            if self._changes.qsize() >= _MAX_WAITING_CHANGES:
                holdings.wants_sync = has_asked = True
            elif order is not None:
                if isinstance(order, Sync):
                    # Nothing answers `ready`, and a sync is the sign that one may have been lost.
                    has_asked, self._repeats_ready = False, True
                for holding, reason in holdings.follow(order):
                    self._ready.discard(holding.lease_id)
                    self._changes.put_nowait((holding, reason))
        if holdings.twin != twin:
            self._log_twin()
        if not holdings.wants_sync:
            self._synced.set()
        elif not has_asked:
            self._say(AskSync())

    def _log_twin(self) -> None:
        if self.twin is None:
            _log.info("the other node named %s has gone, so this one takes over", self.name)
        else:
            _log.warning(
                "standing by: a newer node is named %s too, on the connection %r. Give each node "
                "a name of its own",
                *(self.name, self.twin),
            )

    async def _call_back(self) -> None:
        while True:
            holding, reason = await self._changes.get()
            try:
                if reason is None:
                    outcome = self._on_assign and self._on_assign(holding)
                else:
                    outcome = self._on_revoke and self._on_revoke(holding, reason)
                if inspect.isawaitable(outcome):
                    await outcome
            except Exception as error:
                callback = "on_assign" if reason is None else "on_revoke"
                _log.exception("%s failed for lease %s", callback, holding.lease_id)
                if reason is None:
                    self.release(
                        holding.lease_id, "failed", f"its start raised {type(error).__name__}"
                    )
