"""The task behind `keep`, which replaces a lease before it is lost.

It sleeps while the current lease is sound. When there is none, or that one is at risk, slow or
about to reach `max_hold`, it asks for a successor, waits until that is ready, and hands over. The
old lease is released when its last use ends. retry_timing.py says when it may ask, and
lease_slots.py sees that it never holds more than two.
"""

import asyncio
import contextlib
import dataclasses
import logging
import math
import time
from collections.abc import AsyncIterator

from fogwire.errors import LinkError
from fogwire.gateways.calls import Caller, RequestError
from fogwire.gateways.change_waiter import Changes
from fogwire.gateways.held_leases import HeldLease, HeldLeases, LeaseCallbacks
from fogwire.gateways.lease_slots import LeaseSlots
from fogwire.gateways.requester import (
    MAX_AVOIDED,
    Decline,
    Requester,
    RequestTerms,
    describe_ending,
    too_old_for,
)
from fogwire.gateways.retry_timing import Pacing, SuspectNodes

_NOT_WORKING = ("node_down", "fault")
"""A job sent to such a VMI would be lost, so it had better wait for the successor."""
_NOT_THE_NODES = ("over_quota", "overloaded", "stale")
"""Declines that avoiding fewer nodes would not change."""

_log = logging.getLogger("fogwire")


class Keeper:
    def __init__(
        self,
        caller: Caller,
        requester: Requester,
        leases: HeldLeases,
        need: RequestTerms,
        callbacks: LeaseCallbacks,
        start_timeout_s: float,
    ) -> None:
        self.changes = Changes()
        self.decline: Decline | None = None
        self.setback: str | None = None
        """The last thing that went wrong, until there is a sound lease again."""
        self.failure: Exception | None = None
        """What has ended it, since asking again would not help."""
        self._pacing, self._suspects = Pacing(), SuspectNodes()
        # What we have released may be what the last request lacked.
        self.slots = LeaseSlots(leases, self.changes, self._pacing.forget_declines)
        self._caller, self._requester, self._leases = caller, requester, leases
        self._need, self._callbacks, self._start_timeout_s = need, callbacks, start_timeout_s

    @property
    def working(self) -> HeldLease | None:
        """The lease to send a job to now."""
        held = self.slots.current
        if held is None or held.lease.revoked or held.state.at_risk in _NOT_WORKING:
            return None
        # A holder that has only just moved can often still reach its old node.
        return None if held.state.at_risk == "out_of_reach" and self.decline is not None else held

    def move(self, zone: str) -> None:
        if zone != self._need.zone:
            self._need = dataclasses.replace(self._need, zone=zone)
            self._pacing.changed_zone()
            self.decline = None
            for held in filter(None, (self.slots.current, self.slots.starting)):
                held.state.moving_to = zone
            self.changes.notify()

    def give_up(self, held: HeldLease, why: str) -> None:
        now, lease = time.monotonic(), held.lease
        self.setback = f"the lease on {lease.node}/{lease.vmi} {why}"
        _log.info("%s, so another is sought", self.setback)
        self._suspects.add(lease.node, now)
        self._pacing.failed(now - self.slots.granted_at[held], now)
        self.slots.retire(held)

    async def wait_working(self, timeout_s: float | None) -> None:
        await self.changes.until(lambda: self.failure or self.working, timeout_s)

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        task = asyncio.create_task(self._run())
        try:
            yield
        finally:
            task.cancel()
            self._fail(LinkError("the `keep` block has ended"))
            self.slots.release_all()
            await asyncio.wait([task, *self.slots.releases], timeout=self._caller.timeout_s)

    def _fail(self, error: Exception) -> None:
        self.failure = error
        if self.slots.current is not None:
            self.slots.retire(self.slots.current)
        self.changes.notify()

    async def _run(self) -> None:
        try:
            await self._keep()
        except Exception as error:
            # A link's error is that of the whole gateway, or means only that it was closed.
            if not isinstance(error, LinkError):
                _log.error("cannot keep a lease: %s", error)
            self._fail(error)

    async def _keep(self) -> None:
        while True:
            while (left_s := self._due_at() - time.monotonic()) > 0:
                await self.changes.wait(left_s)
            if successor := await self._ask():
                await self._start(successor)
            else:
                self._pacing.declined(time.monotonic())
                self.changes.notify()

    def _due_at(self) -> float:
        """When to ask for a successor, as things stand."""
        if (held := self.slots.current) and held.lease.revoked:
            self.give_up(held, _trouble_of(held))
        if (held := self.slots.current) and held.state.move_was_ignored:
            raise too_old_for("zone")
        if held is None or _is_ending(held):
            due_at = self._pacing.ask_at
        elif held.state.slow_ms is not None:
            due_at = self._pacing.leave_slow_at(held.state.slow_ms, self._need.deadline_ms)
        else:
            self.decline = self.setback = None
            self._pacing.forget_declines()
            return math.inf
        return math.inf if self.slots.are_full else due_at

    async def _ask(self) -> HeldLease | None:
        try:
            outcome = await self._ask_around()
        except (TimeoutError, RequestError) as error:
            if isinstance(error, RequestError) and error.code == "unsupported":
                raise
            self.setback, outcome = str(error), None
            self.changes.notify()
            # Until its cancel is answered, the request may yet become a lease.
            await self._caller.settle()
        if not isinstance(outcome, Decline):
            return outcome
        if outcome.reason == "overloaded":
            await self._caller.settle()
        elif outcome.reason == "over_quota" and self._should_make_room(outcome):
            assert self.slots.current is not None
            self.slots.retire(self.slots.current)
        return None

    async def _ask_around(self) -> HeldLease | Decline | None:
        held, need = self.slots.current, self._need
        # What ails one VMI often ails its neighbours, whose probes have yet to show it.
        if held and (held.state.at_risk in _NOT_WORKING or _has_slowed(held)):
            self._suspects.add(held.lease.node, time.monotonic())
        outcome: HeldLease | Decline | None = None
        for suspects in self._suspects.choices(MAX_AVOIDED - len(need.avoid), time.monotonic()):
            avoid = tuple(dict.fromkeys(need.avoid + suspects))
            avoiding = dataclasses.replace(self._need, avoid=avoid)
            if await self._would_be_slower(avoiding):
                continue
            # A successor to a lease that lives is no new demand either.
            again = any(each is not None for each in (held, self.decline, outcome))
            outcome = await self._leases.take(avoiding, again, self._callbacks, self.changes)
            if isinstance(outcome, HeldLease) or outcome.reason in _NOT_THE_NODES:
                break
        if isinstance(outcome, Decline):
            self.decline = outcome
            self.setback = f"declined as {outcome.reason}: {outcome.message or ''}".rstrip(": ")
        return outcome

    async def _would_be_slower(self, need: RequestTerms) -> bool:
        """Under soft deadlines a grant may be slower still than the lease that it is to replace."""
        held = self.working
        if held is None or _is_ending(held) or (slow_ms := held.state.slow_ms) is None:
            return False
        quoted = await self._requester.quote(need)
        return not isinstance(quoted, Decline) and quoted.delay_ms >= slow_ms

    def _should_make_room(self, decline: Decline) -> bool:
        """At its quota a gateway must release before it asks, so it risks being left with none."""
        held = self.slots.current
        if held is None or not (_is_ending(held) or held.state.slow_ms):
            return False
        # A broker before 0.3 explains nothing, so the only way to know is to try.
        if self.working is None or decline.message is None:
            return True
        return decline.fastest_ms is not None and decline.fastest_ms <= self._need.deadline_ms

    async def _start(self, held: HeldLease) -> None:
        lease, state = held.lease, held.state
        self.slots.add(held)
        self.decline = None
        self._pacing.forget_declines()
        if state.zone != self._need.zone:
            state.moving_to = self._need.zone
        self.changes.notify()
        in_time = await self.changes.until(
            lambda: lease.revoked or lease.at_risk or (lease.ready and not state.moving_to),
            self._start_timeout_s,
        )
        if not in_time:
            self.give_up(held, f"was not ready in {self._start_timeout_s:g} s")
        elif lease.at_risk == "out_of_reach":
            self.slots.retire(held)
        elif lease.revoked or lease.at_risk:
            self.give_up(held, _trouble_of(held))
        else:
            if (old := self.slots.current) and _has_slowed(old):
                self._pacing.moved_for_speed(time.monotonic())
            self.slots.hand_over()


def _is_ending(held: HeldLease) -> bool:
    return held.state.at_risk is not None or held.state.schedule.is_running_out


def _has_slowed(held: HeldLease) -> bool:
    """A lease that is slow from another zone than its own says nothing against its node."""
    return held.lease.degraded is not None and held.state.zone == held.state.first_zone


def _trouble_of(held: HeldLease) -> str:
    lease = held.lease
    if lease.revoked is None:
        return f"is at risk: {lease.at_risk}"
    return f"was revoked: {describe_ending(held.state.revocation.result())!r}"
