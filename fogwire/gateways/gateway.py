"""The client that asks for VMIs."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator, Iterable
from typing import Any, Self

from fogwire.errors import SettingsError
from fogwire.gateways.calls import Caller
from fogwire.gateways.change_waiter import Changes
from fogwire.gateways.held_leases import HeldLeases, LeaseCallback, LeaseCallbacks
from fogwire.gateways.keeper import Keeper
from fogwire.gateways.kept_lease import KeptLease
from fogwire.gateways.lease import Lease
from fogwire.gateways.requester import Decline, Requester, RequestTerms, node_names
from fogwire.gateways.retry_timing import retry_pause_s
from fogwire.messages import Granted, Prefer, Quoted, Released, Renewed, Revoked
from fogwire.protocol.topics import check_gateway_name, check_name
from fogwire.transport.reconnecting_link import server_at
from fogwire.transport.servers import Server

START_TIMEOUT_S = 60.0
"""Twice what an agent gives a worker by default, so that a node that lives speaks first."""
_MAX_TIMEOUT_S = 600.0
"""As long as the broker remembers an answer."""


class Gateway:
    """One gateway of one region. Use it in `async with`, from as many tasks as you like.

    `server` is `mqtt://host:port`, `mqtts://host:port` or `kafka://host:port`, with credentials
    in the `FOGBROKER_*` variables, or else an `MqttServer` or a `KafkaServer`. Entering raises
    `LinkError` if it cannot be reached; after that the gateway reconnects by itself. A call is
    repeated until it is answered, and raises `TimeoutError` after `timeout_s`. `topic_prefix`
    stands in for `FOGBROKER_TOPIC_PREFIX`.
    """

    def __init__(
        self,
        server: str | Server,
        region: str,
        name: str,
        *,
        timeout_s: float = 10.0,
        topic_prefix: str | None = None,
    ) -> None:
        if not 0 < timeout_s <= _MAX_TIMEOUT_S:
            raise SettingsError(f"the timeout must be over 0 s and at most {_MAX_TIMEOUT_S:g} s")
        self.region = check_name(region, "region")
        self.name = check_gateway_name(name)
        self._caller: Caller = Caller(
            server_at(server, topic_prefix), region, name, lambda d: self._held.hear(d), timeout_s
        )
        self._requester = Requester(self._caller)
        self._held: HeldLeases = HeldLeases(self._caller, self._requester)

    async def __aenter__(self) -> Self:
        await self._caller.open()
        return self

    async def __aexit__(self, *_: object) -> None:
        try:
            await self._held.close()
        finally:
            await self._caller.close()

    @contextlib.asynccontextmanager
    async def keep(
        self,
        deadline_ms: float,
        *,
        task: Any = None,
        max_price: float | None = None,
        prefer: Prefer = "speed",
        zone: str | None = None,
        service: str | None = None,
        avoid: Iterable[str] = (),
        wait_s: float = 0,
        on_revoked: LeaseCallback | None = None,
        on_degraded: LeaseCallback | None = None,
        start_timeout_s: float = START_TIMEOUT_S,
    ) -> AsyncIterator[KeptLease]:
        """Hold a working lease while the block runs, on whichever node that takes.

        It takes what `lease` takes, but never stops asking: `wait_s` only holds the block back
        for up to that long, until the first lease is ready. A lease that is not ready within
        `start_timeout_s` is given up for another.
        """
        need = RequestTerms(deadline_ms, task, max_price, prefer, zone, service, node_names(avoid))
        need.check()
        _check_wait(wait_s)
        if not start_timeout_s > 0:
            raise ValueError("start_timeout_s must be over 0")
        self._caller.check_open()
        callbacks = LeaseCallbacks(on_revoked, on_degraded)
        keeper = Keeper(self._caller, self._requester, self._held, need, callbacks, start_timeout_s)
        async with keeper.running():
            await keeper.wait_working(wait_s)
            yield KeptLease(keeper)

    @contextlib.asynccontextmanager
    async def lease(
        self,
        deadline_ms: float,
        *,
        task: Any = None,
        max_price: float | None = None,
        prefer: Prefer = "speed",
        zone: str | None = None,
        service: str | None = None,
        avoid: Iterable[str] = (),
        wait_s: float = 0,
        on_revoked: LeaseCallback | None = None,
        on_degraded: LeaseCallback | None = None,
    ) -> AsyncIterator[Lease | Decline]:
        """Ask for a VMI, renew it while the block runs, and release it afterwards.

        `task` is any JSON value, for the node. With `prefer="price"` it gets the cheapest VMI that
        meets the deadline. `zone` is where the gateway stands, `service` what it wants run, and
        `avoid` the nodes that it must not get. After a decline it asks again, for up to `wait_s`.
        `on_revoked` is called if the lease is taken away, and `on_degraded` if its VMI stops
        meeting the deadline. Either may be async.
        """
        need = RequestTerms(deadline_ms, task, max_price, prefer, zone, service, node_names(avoid))
        callbacks, declines = LeaseCallbacks(on_revoked, on_degraded), 0
        end_at = time.monotonic() + _check_wait(wait_s)
        while True:
            held = await self._held.take(need, declines > 0, callbacks, Changes())
            if not isinstance(held, Decline):
                break
            if (left_s := end_at - time.monotonic()) <= 0:
                yield held
                return
            declines += 1
            await asyncio.sleep(min(retry_pause_s(declines), left_s))
        try:
            yield held.lease
        finally:
            if release := self._held.give_back(held):
                await asyncio.wait([release], timeout=self._caller.timeout_s)

    async def quote(
        self,
        deadline_ms: float,
        *,
        max_price: float | None = None,
        prefer: Prefer = "speed",
        zone: str | None = None,
        service: str | None = None,
        avoid: Iterable[str] = (),
    ) -> Quoted | Decline:
        """What a request would get now. Nothing is reserved or charged."""
        need = RequestTerms(deadline_ms, None, max_price, prefer, zone, service, node_names(avoid))
        return await self._requester.quote(need)

    async def allocate(
        self,
        deadline_ms: float,
        *,
        task: Any = None,
        max_price: float | None = None,
        request_id: str | None = None,
        prefer: Prefer = "speed",
        zone: str | None = None,
        service: str | None = None,
        avoid: Iterable[str] = (),
        again: bool = False,
    ) -> Granted | Decline:
        """Take a lease that you renew and release yourself. A `request_id` is decided only once.

        `again` says that this follows a decline of the same need, and so is no new demand.
        """
        need = RequestTerms(deadline_ms, task, max_price, prefer, zone, service, node_names(avoid))
        return await self._requester.allocate(need, again, request_id)

    async def renew(
        self, lease_id: str, *, zone: str | None = None
    ) -> Renewed | Released | Revoked:
        """Start a lease's time to live afresh, or learn how it ended. `zone` moves its holder."""
        return await self._requester.renew(lease_id, zone)

    async def release(self, lease_id: str) -> None:
        """End a lease of this gateway's, even one that an earlier process took."""
        await self._requester.release(lease_id)

    async def leases(self) -> list[Granted]:
        """The live leases under this gateway's name, oldest first."""
        return await self._requester.leases()


def _check_wait(wait_s: float) -> float:
    if not wait_s >= 0:
        raise ValueError("wait_s must be a number that is not negative")
    return wait_s
