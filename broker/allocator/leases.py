"""A lease's whole life: it is granted, perhaps renewed, and ends in one of six ways."""

from datetime import UTC, datetime

from msgspec import Raw
from msgspec.structs import replace

from broker.allocator import billing, learning, lease_health
from broker.allocator.events import LeaseEnded, LeaseGranted
from broker.allocator.records import Answer, EndReason, Lease
from broker.allocator.state import State
from fogwire.messages import (
    MAX_DETAIL_CHARACTERS,
    Assign,
    Granted,
    Released,
    Renew,
    Renewed,
    Revoke,
    Revoked,
)
from fogwire.protocol.topics import Transport

_BY_THE_HOLDER = ("released", "cancelled")


def grant(state: State, lease: Lease) -> None:
    state.inventory.add(lease)
    if lease.due_s is not None:
        state.timers[lease.transport].set(("lease", lease.lease_id), lease.due_s)
    state.events.append(LeaseGranted(lease))
    assign = Assign(
        seq=state.next_seq(lease.node),
        lease_id=lease.lease_id,
        vmi=lease.vmi,
        gateway=lease.gateway,
        request_id=lease.request_id,
        deadline_ms=lease.deadline_ms,
        task=raw_task(lease.task),
        zone=lease.zone,
        service=lease.service,
    )
    # The node goes first, so that it is likely to know of the lease before the data arrives.
    state.tell_node(lease.node, assign)
    state.tell_holder(lease, first_answer(lease))


def renew(state: State, lease: Lease, message: Renew) -> None:
    if message.zone not in (None, lease.moved_to or lease.zone):
        lease = lease_health.review(
            state, state.update_lease(replace(lease, moved_to=message.zone))
        )
    due_s = next_due_s(state, lease.transport, lease.began_s)
    if due_s is not None and lease.due_s is not None:
        # Limits that were shortened since do not take back what the holder was told.
        due_s = max(due_s, lease.due_s)
    expiry = tell_expiry(state, _retime(state, lease, due_s))
    renewed = Renewed(
        request_id=message.request_id,
        lease_id=lease.lease_id,
        expires_at=as_time(expiry),
        expires_in_s=_left_s(expiry, state.wall),
        degraded_ms=lease_health.too_slow_ms(state, lease) if lease.degraded else None,
        starting=lease.starting,
        at_risk=lease.at_risk,
        zone=message.zone,
    )
    state.tell_holder(lease, renewed)


def tell_expiry(state: State, lease: Lease) -> float | None:
    """The lease's expiry, for its holder. Billing stops at the last one that it was told."""
    expiry = expires_at(state, lease.transport, lease.due_s)
    if (told := billing.at_expiry_told(state, lease, expiry)) is not lease:
        state.update_lease(told)
    return expiry


def follow_limits(state: State, lease: Lease) -> None:
    """After a start or a reload: run the lease's timer if the region has limits, else stop it."""
    due_s = next_due_s(state, lease.transport, lease.began_s)
    _retime(state, lease, due_s if due_s is None or lease.due_s is None else lease.due_s)


def expire(state: State, lease_id: str) -> None:
    """Its timer has fired: it was not renewed in time, or has reached `max_hold`."""
    end(state, state.inventory.leases[lease_id], "expired")


def end(
    state: State,
    lease: Lease,
    reason: EndReason,
    cause: str | None = None,
    detail: str | None = None,
) -> None:
    """End a lease and tell its node. Its holder is told too, unless the holder ended it."""
    state.inventory.remove(lease)
    state.timers[lease.transport].set(("lease", lease.lease_id), None)
    serial, wall = state.next_serial(), state.wall
    ended = replace(lease, task=None, ended_at=wall, end_reason=reason, end_serial=serial)
    if cause or detail:
        detail = detail and detail[:MAX_DETAIL_CHARACTERS].replace("\0", " ")
        ended = replace(ended, end_cause=cause, end_detail=detail)
    ended = billing.at_end(state, ended)
    state.events.append(LeaseEnded(ended))
    learning.lease_ended(state, ended)
    ending = Answer(
        serial,
        lease.transport,
        lease.gateway,
        lease.request_id,
        reason,
        lease.deadline_ms,
        lease.max_price,
        lease.task_digest,
        lease.lease_id,
        None,
        lease.prefer,
        cause,
        detail,
    )
    state.answers.add_ending(ending)
    revoke = Revoke(
        seq=state.next_seq(lease.node),
        lease_id=lease.lease_id,
        vmi=lease.vmi,
        reason="released" if reason in _BY_THE_HOLDER else reason,
    )
    state.tell_node(lease.node, revoke)
    if reason not in _BY_THE_HOLDER:
        state.tell_holder(lease, how_it_ended(ending, lease.request_id))


def how_it_ended(ending: Answer, request_id: str | None) -> Released | Revoked:
    lease_id = ending.lease_id or ""
    if ending.reason in _BY_THE_HOLDER:
        return Released(request_id=request_id, lease_id=lease_id)
    return Revoked(
        request_id=request_id,
        lease_id=lease_id,
        reason=ending.reason,
        cause=ending.cause,
        detail=ending.detail,
    )


def first_answer(lease: Lease) -> Granted:
    return granted(lease, lease.first_expires_at, lease.granted_at)


def granted(lease: Lease, expiry: float | None, as_of: float) -> Granted:
    return Granted(
        request_id=lease.request_id,
        lease_id=lease.lease_id,
        node=lease.node,
        vmi=lease.vmi,
        delay_ms=lease.delay_ms,
        meets_deadline=lease.delay_ms <= lease.deadline_ms,
        price=lease.price,
        qoe=lease.qoe,
        decided_at=datetime.fromtimestamp(lease.granted_at, UTC),
        expires_at=as_time(expiry),
        expires_in_s=_left_s(expiry, as_of),
        address=lease.address,
        currency=lease.currency,
        price_period_s=lease.period_s,
        zone=lease.zone,
        service=lease.service,
        starting=lease.starting,
    )


def next_due_s(state: State, transport: Transport, began_s: float) -> float | None:
    """When a lease would expire if it were granted or renewed now."""
    ttl_s, max_hold_s = state.config.lease_ttl_s, state.config.max_hold_s
    if ttl_s is None:
        return None if max_hold_s is None else began_s + max_hold_s
    due_s = state.reading_s(transport) + ttl_s
    return due_s if max_hold_s is None else min(due_s, began_s + max_hold_s)


def expires_at(state: State, transport: Transport, due_s: float | None) -> float | None:
    """A timer's reading by the wall clock, which is the one that gateways have."""
    return (
        None if due_s is None else due_s + state.timers[transport].paused_s - state.clock_offset_s
    )


def as_time(seconds: float | None) -> datetime | None:
    return None if seconds is None else datetime.fromtimestamp(seconds, UTC)


def raw_task(task: str | None) -> Raw | None:
    return None if task is None else Raw(task)


def _left_s(expiry: float | None, as_of: float) -> float | None:
    return None if expiry is None else round(max(expiry - as_of, 0.0) * 1000) / 1000


def _retime(state: State, lease: Lease, due_s: float | None) -> Lease:
    state.timers[lease.transport].set(("lease", lease.lease_id), due_s)
    return lease if due_s == lease.due_s else state.update_lease(replace(lease, due_s=due_s))
