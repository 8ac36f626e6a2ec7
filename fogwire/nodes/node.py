"""The client that a fog node runs."""

import asyncio
import inspect
import logging
import math
import secrets
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Self

from fogwire.errors import SettingsError
from fogwire.messages import (
    AnnouncedVmi,
    AskSync,
    Down,
    Draining,
    Holding,
    NodeStatus,
    Release,
    Sync,
    Up,
)
from fogwire.nodes.holdings import Change, Holdings
from fogwire.protocol.announcement_limits import Vmis, checked_rtt_ms, checked_vmis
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
    `on_assign` raises, the error is logged and the lease is released. `rtt_ms` and `vmis` are as
    for `announce`.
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
        rtt_ms: float | None = None,
        vmis: Vmis | None = None,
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
        self._rtt_ms: float | None = None
        self._vmis: dict[str, AnnouncedVmi] | None = None
        self._connection_id: str | None = None
        self._holdings = Holdings()
        self._releasing: set[str] = set()
        self._changes: asyncio.Queue[Change] = asyncio.Queue()
        self._synced = asyncio.Event()
        self._tasks: list[asyncio.Task[None]] = []
        self._connection = ReconnectingLink(
            server_at(server, topic_prefix),
            self._next_terms,
            on_deliveries=self._hear,
            on_connect=self._on_connect,
        )
        self.announce(rtt_ms=rtt_ms, vmis=vmis)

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

    def announce(self, *, rtt_ms: float | None = None, vmis: Vmis | None = None) -> None:
        """Tell the broker the node's round trip, its whole list of VMIs, or both.

        A VMI is its processing time in ms, or a mapping with `processing_ms` and `address`. What
        is left out stays as it was. It is said now, with each heartbeat, and after a reconnect.
        """
        self._rtt_ms, self._vmis = (
            self._rtt_ms if rtt_ms is None else checked_rtt_ms(rtt_ms),
            self._vmis if vmis is None else checked_vmis(vmis),
        )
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

    def release(self, lease_id: str) -> None:
        """End a lease of this node's. `on_revoke` is called once the broker has done so."""
        self._releasing.add(lease_id)
        self._say(Release(lease_id=lease_id))

    def _become(self, state: type[Up | Draining | Down]) -> None:
        self._state = state
        self._say(self._heartbeat())

    def _heartbeat(self) -> Up | Draining | Down:
        if issubclass(self._state, Down):
            return Down(connection=self._connection_id)
        return self._state(rtt_ms=self._rtt_ms, vmis=self._vmis, connection=self._connection_id)

    def _next_terms(self) -> LinkOptions:
        """Each connection has its own name, so that the late will of an earlier one is ignored."""
        self._connection_id = secrets.token_hex(6)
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
        self._report()

    def _report(self) -> None:
        """The heartbeat, with whatever else has not been answered yet."""
        self._releasing &= self._holdings.leases.keys()
        self._say(self._heartbeat(), *(Release(lease_id=lease_id) for lease_id in self._releasing))
        if self._holdings.wants_sync:
            self._say(AskSync())

    async def _beat(self) -> None:
        while True:
            await asyncio.sleep(self._heartbeat_s)
            self._report()

    def _hear(self, deliveries: list[Delivery]) -> None:
        holdings = self._holdings
        has_asked = holdings.wants_sync
        for delivery in deliveries:
            order = decode_order(delivery.payload)
            if self._changes.qsize() >= _MAX_WAITING_CHANGES:
                holdings.wants_sync = has_asked = True
            elif order is not None:
                has_asked &= not isinstance(order, Sync)
                for change in holdings.follow(order):
                    self._changes.put_nowait(change)
        if not holdings.wants_sync:
            self._synced.set()
        elif not has_asked:
            self._say(AskSync())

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
            except Exception:
                callback = "on_assign" if reason is None else "on_revoke"
                _log.exception("%s failed for lease %s", callback, holding.lease_id)
                if reason is None:
                    self.release(holding.lease_id)
