"""The client that asks for VMIs."""

import asyncio
import contextlib
import logging
import math
import secrets
import time
from collections.abc import AsyncIterator, Callable
from datetime import UTC, datetime, timedelta
from typing import Any, Self, TypeVar

from fogwire import messages
from fogwire.errors import LinkError, SettingsError
from fogwire.gateways.calls import Call, Caller, RequestError
from fogwire.gateways.lease import Decline, Lease, Notices, RenewalSchedule
from fogwire.messages import Decision, Degraded, Granted, Prefer, Quoted, Released, Renewed, Revoked
from fogwire.protocol.topics import Address, check_gateway_name, check_name
from fogwire.transport.reconnecting_link import server_at
from fogwire.transport.servers import Server

_MAX_TIMEOUT_S = 600.0
"""As long as the broker remembers an answer."""
_MAX_UNANSWERED = 10_000
_CLOSING_S = 2.0

_log = logging.getLogger("fogwire")

_Answer = TypeVar("_Answer")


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
        self._timeout_s = timeout_s
        self._caller = Caller(server_at(server, topic_prefix), region, name, self._hear)
        self._is_open = False
        self._clock_is_behind = False
        self._notices: dict[str, Notices] = {}
        """By the request id of the `allocate`, which is known before its lease id."""
        self._held: set[str] = set()
        self._unanswered: dict[asyncio.Task[None], messages.Request] = {}
        """Releases and cancels that go on after their callers have left, oldest first."""

    async def __aenter__(self) -> Self:
        await self._caller.connection.__aenter__()
        self._is_open = True
        return self

    async def __aexit__(self, *_: object) -> None:
        for lease_id in self._held:
            self._send_apart(messages.Release(lease_id=lease_id, request_id=_new_id()))
        self._held.clear()
        self._is_open = False
        try:
            if self._unanswered:
                await asyncio.wait(self._unanswered, timeout=min(self._timeout_s, _CLOSING_S))
        finally:
            for sending, request in self._unanswered.items():
                sending.cancel()
                if isinstance(request, messages.Release):
                    _log.warning("the release of lease %s is unconfirmed", request.lease_id)
            await self._caller.connection.__aexit__()

    @contextlib.asynccontextmanager
    async def lease(
        self,
        deadline_ms: float,
        *,
        task: Any = None,
        max_price: float | None = None,
        prefer: Prefer = "speed",
        on_revoked: Callable[[Lease], object] | None = None,
        on_degraded: Callable[[Lease], object] | None = None,
    ) -> AsyncIterator[Lease | Decline]:
        """Ask for a VMI, renew it while the block runs, and release it afterwards.

        `task` is any JSON value, for the node. With `prefer="price"` it gets the cheapest VMI that
        meets the deadline. `on_revoked` is called if the lease is taken away, and `on_degraded` if
        its VMI stops meeting the deadline.
        """
        asked_at, notices = time.monotonic(), Notices()
        grant = await self._allocate(_terms(deadline_ms, task, max_price, prefer), None, notices)
        if isinstance(grant, Decline):
            yield grant
            return
        term = RenewalSchedule(grant, asked_at)
        revocation = notices.revocation
        lease = Lease(grant, term, revocation, notices.degradation)
        if on_degraded is not None:
            notices.degradation.add_done_callback(lambda _: on_degraded(lease))
        if on_revoked is not None:
            revocation.add_done_callback(lambda _: on_revoked(lease))
        self._held.add(lease.lease_id)
        renewing = asyncio.create_task(self._keep(lease.lease_id, term, notices))
        try:
            yield lease
        finally:
            renewing.cancel()
            del self._notices[lease.request_id]
            self._held.discard(lease.lease_id)
            if self._is_open and not revocation.done():
                release = messages.Release(lease_id=lease.lease_id, request_id=_new_id())
                await asyncio.wait([self._send_apart(release)], timeout=self._timeout_s)

    async def quote(
        self, deadline_ms: float, *, max_price: float | None = None, prefer: Prefer = "speed"
    ) -> Quoted | Decline:
        """What a request would get now. Nothing is reserved or charged."""
        terms = _terms(deadline_ms, None, max_price, prefer)
        del terms["task"]
        call = Call(messages.Quote(request_id=_new_id(), **terms))
        return _offer(await self._ask(call), Quoted)

    async def allocate(
        self,
        deadline_ms: float,
        *,
        task: Any = None,
        max_price: float | None = None,
        request_id: str | None = None,
        prefer: Prefer = "speed",
    ) -> Granted | Decline:
        """Take a lease that you renew and release yourself. A `request_id` is decided only once."""
        return await self._allocate(_terms(deadline_ms, task, max_price, prefer), request_id, None)

    async def renew(self, lease_id: str) -> Renewed | Released | Revoked:
        """Start a lease's time to live afresh, or learn how it ended."""
        answer = await self._ask(Call(messages.Renew(lease_id=lease_id, request_id=_new_id())))
        return answer if isinstance(answer, Released | Revoked) else _expect(answer, Renewed)

    async def release(self, lease_id: str) -> None:
        """End a lease of this gateway's, even one that an earlier process took."""
        await self._ask(Call(messages.Release(lease_id=lease_id, request_id=_new_id())))

    async def leases(self) -> list[Granted]:
        """The live leases under this gateway's name, oldest first."""
        answer = await self._ask(Call(messages.ListLeases(request_id=_new_id())))
        return _expect(answer, messages.Leases).leases

    async def _allocate(
        self, terms: dict[str, Any], own_id: str | None, notices: Notices | None
    ) -> Granted | Decline:
        request_id = _new_id() if own_id is None else own_id
        until = datetime.now(UTC) + timedelta(seconds=self._timeout_s)
        valid_until = None if self._clock_is_behind else until
        call = Call(messages.Allocate(request_id=request_id, valid_until=valid_until, **terms))
        # The broker would take a number as its text, and answer to that.
        if not isinstance(request_id, str):
            raise ValueError("request_id must be text")
        if notices is not None:
            self._notices[request_id] = notices
        outcome = None
        try:
            outcome = _offer(await self._ask(call), Granted)
        except RequestError:
            # After `request_id_reused`, a cancel would end the lease of the id's first use.
            call.sent = False
            raise
        finally:
            if not outcome:
                self._notices.pop(request_id, None)
            if call.sent and (outcome is None or outcome == Decline(request_id, "overloaded")):
                self._send_apart(messages.Cancel(request_id=request_id))
        stale = isinstance(outcome, Decline) and outcome.reason == "stale"
        if stale and own_id is None and datetime.now(UTC) < until:
            _log.warning("this clock is behind the broker's, so requests will have no valid_until")
            self._clock_is_behind = True
            return await self._allocate(terms, None, notices)
        return outcome

    async def _ask(self, call: Call) -> Decision:
        if not self._is_open:
            raise LinkError("the gateway is not connected: use it in `async with`")
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(self._timeout_s):
                return await self._caller.complete(call)
        if call.overloaded:
            return messages.Declined(request_id=str(call.request.request_id), reason="overloaded")
        requests = Address(self.region, "requests", self.name)
        raise TimeoutError(
            f"no answer from region {self.region} in {self._timeout_s:g} s: "
            f"{self._caller.connection.server.silence_advice(requests)}"
        )

    async def _keep(self, lease_id: str, term: RenewalSchedule, notices: Notices) -> None:
        reason, revocation = None, notices.revocation
        while reason is None:
            # A notice sent while we were away is lost, and a renewal's answer repeats it.
            await self._caller.wait(revocation, term.renew_at - time.monotonic())
            if revocation.done():
                return
            asked_at = time.monotonic()
            call = Call(messages.Renew(lease_id=lease_id, request_id=_new_id()))
            try:
                answer = await self._caller.complete(call, term.pause_s)
            except RequestError as error:
                reason = error.code
            except LinkError:
                reason = "disconnected"
            else:
                if isinstance(answer, Renewed):
                    term.extend(answer, asked_at)
                    notices.degrade(answer.degraded_ms)
                else:
                    reason = _ending(answer)
        notices.revoke(reason)

    def _hear(self, decision: Decision) -> None:
        if (notices := self._notices.get(decision.request_id or "")) is None:
            return
        if isinstance(decision, Revoked):
            notices.revoke(decision.reason)
        elif isinstance(decision, Degraded):
            notices.degrade(decision.delay_ms)

    def _send_apart(self, request: messages.Release | messages.Cancel) -> "asyncio.Task[None]":
        async def run() -> None:
            with contextlib.suppress(RequestError, LinkError):
                await self._caller.complete(Call(request))

        if len(self._unanswered) >= _MAX_UNANSWERED:
            oldest = next(iter(self._unanswered))
            _log.warning("too much is unanswered, so giving up on %s", self._unanswered.pop(oldest))
            oldest.cancel()
        sending = asyncio.create_task(run())
        self._unanswered[sending] = request
        sending.add_done_callback(lambda _: self._unanswered.pop(sending, None))
        return sending


def _terms(
    deadline_ms: float, task: Any, max_price: float | None, prefer: Prefer
) -> dict[str, Any]:
    if max_price is not None and (math.isnan(max_price) or max_price < 0):
        raise ValueError("max_price must be a number that is not negative")
    return {"deadline_ms": deadline_ms, "task": task, "max_price": max_price, "prefer": prefer}


def _new_id() -> str:
    return secrets.token_hex(12)


def _ending(answer: Decision) -> str:
    if isinstance(answer, Revoked):
        return answer.reason
    return "cancelled" if isinstance(answer, messages.Cancelled) else "released"


def _offer(answer: Decision, kind: type[_Answer]) -> _Answer | Decline:
    if isinstance(answer, messages.Declined):
        return Decline(answer.request_id, answer.reason, answer.fallback)
    if isinstance(answer, Released | Revoked | messages.Cancelled):
        # The request was decided earlier, and whatever it got is over.
        return Decline(answer.request_id or "", _ending(answer))
    return _expect(answer, kind)


def _expect(answer: Decision, kind: type[_Answer]) -> _Answer:
    if not isinstance(answer, kind):
        raise RequestError("unexpected_answer", f"the broker answered {answer}")
    return answer
