"""The leases that a gateway renews for its application, from the request to the release."""

import asyncio
import inspect
import logging
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any

from fogwire.errors import LinkError
from fogwire.gateways.calls import Call, Caller, RequestError, new_request_id
from fogwire.gateways.change_waiter import Changes
from fogwire.gateways.lease import Lease
from fogwire.gateways.lease_state import LeaseState, RenewalSchedule
from fogwire.gateways.requester import Decline, Requester, RequestTerms, how_it_ended
from fogwire.messages import Cancel, Decision, Renew, Renewed, Revoked

LeaseCallback = Callable[[Lease], object]

_log = logging.getLogger("fogwire")


@dataclass(frozen=True)
class LeaseCallbacks:
    on_revoked: LeaseCallback | None
    on_degraded: LeaseCallback | None


@dataclass(eq=False)
class HeldLease:
    lease: Lease
    state: LeaseState
    renewing: "asyncio.Task[None]"


class HeldLeases:
    def __init__(self, caller: Caller, requester: Requester) -> None:
        self._caller = caller
        self._requester = requester
        self._states: dict[str, LeaseState] = {}
        """By the request id of the `allocate`, which is known first, and which notices carry."""
        self._held: dict[str, HeldLease] = {}
        """By lease id."""
        self._callbacks: set[asyncio.Task[None]] = set()

    def hear(self, decision: Decision) -> None:
        if isinstance(decision, Renewed) and (held := self._held.get(decision.lease_id)):
            held.state.hear(decision)
        elif state := self._states.get(decision.request_id or ""):
            state.hear(decision)

    async def take(
        self, need: RequestTerms, again: bool, callbacks: LeaseCallbacks, changes: Changes
    ) -> HeldLease | Decline:
        """Ask once. A lease is renewed until `give_back`, and `changes` hears of its news."""
        asked_at, connections = time.monotonic(), self._caller.connections
        state, request_ids = LeaseState(changes, need.zone), []

        def follow(request_id: str) -> None:
            request_ids.append(request_id)
            self._states[request_id] = state

        try:
            grant = await self._requester.allocate(need, again, on_ask=follow)
        finally:
            for request_id in request_ids:
                del self._states[request_id]
        if isinstance(grant, Decline):
            return grant
        # Closing has cancelled the request.
        self._caller.check_open()
        state.schedule = RenewalSchedule(grant, asked_at)
        lease = Lease(grant, state)
        self._call_back(state.degradation, callbacks.on_degraded, lease)
        self._call_back(state.revocation, callbacks.on_revoked, lease)
        renewing = asyncio.create_task(self._renew(lease.lease_id, state, connections))
        self._states[lease.request_id] = state
        held = self._held[lease.lease_id] = HeldLease(lease, state, renewing)
        return held

    def give_back(self, held: HeldLease) -> "asyncio.Task[None] | None":
        """Return the release, which goes on until it is answered, if one is needed."""
        lease = held.lease
        held.renewing.cancel()
        del self._states[lease.request_id], self._held[lease.lease_id]
        if lease.revoked or not self._caller.is_open:
            return None
        return self._requester.release_apart(lease.lease_id)

    async def close(self) -> None:
        """Let the callbacks end, and then give up whatever other tasks hold or have asked for."""
        try:
            # A callback whose notice has just come has not been started yet.
            await asyncio.sleep(0)
            if running := self._callbacks - {asyncio.current_task()}:
                await asyncio.wait(running, timeout=self._caller.timeout_s)
        finally:
            for callback in self._callbacks - {asyncio.current_task()}:
                callback.cancel()
            granted = {held.lease.request_id for held in self._held.values()}
            for request_id in self._states.keys() - granted:
                self._caller.send_apart(Cancel(request_id=request_id))
            for lease_id in self._held:
                self._requester.release_apart(lease_id)

    async def _renew(self, lease_id: str, state: LeaseState, connections: int) -> None:
        caller = self._caller
        while not state.revocation.done():
            # A notice sent while we were away is lost, so a new connection renews at once.
            is_connected = caller.connections == connections and not caller.connection.task.done()
            if is_connected and (left_s := state.renew_at - time.monotonic()) > 0:
                await caller.wait(state.changes.next, left_s)
                continue
            connections = caller.connections
            try:
                await self._renew_once(lease_id, state)
            except RequestError as error:
                state.hear(Revoked(lease_id=lease_id, reason=error.code))
            except LinkError:
                state.hear(Revoked(lease_id=lease_id, reason="disconnected"))

    async def _renew_once(self, lease_id: str, state: LeaseState) -> None:
        asked_at, zone = time.monotonic(), state.moving_to
        call = Call(Renew(lease_id=lease_id, request_id=new_request_id(), zone=zone))
        answer = await self._caller.complete(call, state.schedule.pause_s)
        if isinstance(answer, Renewed):
            state.schedule.extend(answer, asked_at)
            state.move_was_ignored |= zone is not None and answer.zone != zone
            if state.moving_to == zone:
                state.moving_to = None
            state.changes.notify()
        elif isinstance(answer, Revoked):
            state.hear(answer)
        else:
            state.hear(Revoked(lease_id=lease_id, reason=how_it_ended(answer)))

    def _call_back(
        self, news: "asyncio.Future[Any]", callback: LeaseCallback | None, lease: Lease
    ) -> None:
        async def finish(outcome: Awaitable[object]) -> None:
            try:
                await outcome
            except Exception:
                _log.exception("a callback failed for lease %s", lease.lease_id)

        def start(_: object) -> None:
            outcome = callback and callback(lease)
            # A task that the callback has started is the application's own to wait for.
            if inspect.isawaitable(outcome) and not asyncio.isfuture(outcome):
                running = asyncio.create_task(finish(outcome))
                self._callbacks.add(running)
                running.add_done_callback(self._callbacks.discard)

        news.add_done_callback(start)
