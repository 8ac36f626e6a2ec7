"""Answering what gateways send. Every message gets exactly one answer, and a repeat is harmless."""

from collections.abc import Callable
from datetime import UTC, datetime
from hashlib import blake2b
from typing import Any

import msgspec

from broker.allocator import billing, learning, leases
from broker.allocator.commands import FromGateway
from broker.allocator.events import Send, Shed
from broker.allocator.records import Answer, Cancellation, Decline, Lease
from broker.allocator.state import State
from fogwire.messages import (
    Allocate,
    Cancel,
    Cancelled,
    Decision,
    Declined,
    Error,
    Forward,
    Leases,
    ListLeases,
    Quote,
    Quoted,
    Release,
    Released,
    Renew,
)
from fogwire.protocol.topics import Address, Transport


def answer(state: State, command: FromGateway, new_lease_id: Callable[[], str]) -> None:
    transport, gateway, message = command.transport, command.gateway, command.message
    reply: Decision | None
    if isinstance(message, Allocate):
        reply = _allocate(state, command, message, new_lease_id)
    elif isinstance(message, Release | Renew):
        reply = _release_or_renew(state, transport, gateway, message)
    elif isinstance(message, Quote):
        reply = _quote(state, command, message)
    elif isinstance(message, Cancel):
        reply = _cancel(state, transport, gateway, message.request_id)
    else:
        reply = _list(state, transport, gateway, message)
    if reply is not None:
        state.tell_gateway(transport, gateway, reply)


def _allocate(
    state: State, command: FromGateway, request: Allocate, new_lease_id: Callable[[], str]
) -> Decision | None:
    transport, gateway, request_id = key = command.transport, command.gateway, request.request_id
    deadline_ms, max_price = request.deadline_ms, request.max_price
    digest = 0 if request.task is None else _digest(request.task)
    earlier = (
        state.inventory.by_request.get(key)
        or state.answers.decline_of(key)
        or state.answers.ending_of(key)
    )
    if earlier is not None:
        return _repeat(earlier, request, digest)
    if command.shed:
        state.events.append(Shed())
        return Declined(request_id=request_id, reason="overloaded")

    prefer, wall = request.prefer, state.wall
    valid_until = None if request.valid_until is None else request.valid_until.timestamp()
    offer = state.inventory.judge(
        transport, gateway, deadline_ms, max_price, valid_until, prefer, wall
    )
    serial = state.next_serial()
    state.unused_changes.clear()
    stale = offer == "stale"
    asked = (state.region, serial, *key, deadline_ms, max_price, valid_until, digest)
    if isinstance(offer, str):
        learning.hear(state, gateway, request, offer)
        fallback = "cloud" if state.config.cloud_fallback and not stale else None
        state.events.append(Decline(*asked, offer, fallback, wall, prefer))
        state.answers.add_decline(
            Answer(serial, *key, offer, deadline_ms, max_price, digest, None, fallback, prefer)
        )
        if fallback:
            _forward(state, command, request, offer)
        return Declined(request_id=request_id, reason=offer, fallback=fallback)

    vmi = state.config.vmis[offer.index]
    began_s = state.reading_s(transport)
    due_s = leases.next_due_s(state, transport, began_s)
    lease = Lease(
        *asked,
        task=None if request.task is None else msgspec.json.encode(request.task).decode(),
        lease_id=new_lease_id(),
        node=vmi.node,
        vmi=vmi.name,
        delay_ms=vmi.delay_ms,
        price=offer.price,
        qoe=offer.qoe,
        granted_at=wall,
        first_expires_at=leases.expires_at(state, transport, due_s),
        began_s=began_s,
        due_s=due_s,
        prefer=prefer,
        address=state.plan_inputs.fleet.address_of(vmi.node, vmi.name),
    )
    lease = billing.at_grant(state, lease)
    learning.hear(state, gateway, request, lease)
    leases.grant(state, lease)
    return None


def _digest(task: Any) -> int:
    """Tell tasks apart, whatever their spacing and the order of their keys."""
    canonical = msgspec.json.encode(task, order="sorted")
    return int.from_bytes(blake2b(canonical, digest_size=8).digest(), signed=True)


def _repeat(earlier: Lease | Answer, request: Allocate, digest: int) -> Decision:
    request_id = request.request_id
    if earlier.deadline_ms is None:
        return Cancelled(request_id=request_id)
    for field, first, second in (
        ("deadline_ms", earlier.deadline_ms, request.deadline_ms),
        ("max_price", earlier.max_price, request.max_price),
        ("prefer", earlier.prefer, request.prefer),
        ("task", earlier.task_digest, digest),
    ):
        if first != second:
            cause = f"this request_id was used before with another `{field}`"
            return Error(request_id=request_id, code="request_id_reused", message=cause)
    if isinstance(earlier, Lease):
        return leases.first_answer(earlier)
    if earlier.lease_id is not None:
        return leases.how_it_ended(earlier.lease_id, earlier.reason, request_id)
    return Declined(request_id=request_id, reason=earlier.reason, fallback=earlier.fallback)


def _forward(state: State, command: FromGateway, request: Allocate, reason: str) -> None:
    forward = Forward(
        transport=command.transport,
        gateway=command.gateway,
        request_id=request.request_id,
        deadline_ms=request.deadline_ms,
        reason=reason,
        task=request.task,
    )
    state.events.append(Send(state.node_transport, Address(state.region, "cloud"), forward))


def _quote(state: State, command: FromGateway, quote: Quote) -> Decision:
    if command.shed:
        return Declined(request_id=quote.request_id, reason="overloaded")
    asked = quote.deadline_ms, quote.max_price, None, quote.prefer
    offer = state.inventory.judge(command.transport, command.gateway, *asked, state.wall)
    if isinstance(offer, str):
        return Declined(request_id=quote.request_id, reason=offer)
    vmi, billing = state.config.vmis[offer.index], state.config.billing
    return Quoted(
        request_id=quote.request_id,
        node=vmi.node,
        vmi=vmi.name,
        delay_ms=vmi.delay_ms,
        meets_deadline=vmi.delay_ms <= quote.deadline_ms,
        price=offer.price,
        qoe=offer.qoe,
        decided_at=datetime.fromtimestamp(state.wall, UTC),
        currency=billing.currency if billing else None,
        price_period_s=billing.per_s if billing else None,
    )


def _release_or_renew(
    state: State, transport: Transport, gateway: str, message: Release | Renew
) -> Decision | None:
    lease_id, request_id = message.lease_id, message.request_id
    known = state.inventory.leases.get(lease_id) or state.answers.ending_of_lease(lease_id)
    # Another gateway's lease looks just like none at all.
    if known is None or known.gateway != gateway or known.transport != transport:
        cause = "this gateway holds no such lease, and has held none lately"
        return Error(request_id=request_id, lease_id=lease_id, code="unknown_lease", message=cause)
    if isinstance(message, Release):
        if isinstance(known, Lease):
            leases.end(state, known, "released")
        return Released(request_id=request_id, lease_id=lease_id)
    if isinstance(known, Lease):
        leases.renew(state, known, request_id)
        return None
    return leases.how_it_ended(lease_id, known.reason, request_id)


def _cancel(state: State, transport: Transport, gateway: str, request_id: str) -> Decision:
    key = transport, gateway, request_id
    if (lease := state.inventory.by_request.get(key)) is not None:
        leases.end(state, lease, "cancelled")
    elif state.answers.ending_of(key) is None:
        serial = state.next_serial()
        state.events.append(Cancellation(state.region, serial, *key, state.wall))
        state.answers.add_ending(Answer(serial, *key, "cancelled"))
    return Cancelled(request_id=request_id)


def _list(state: State, transport: Transport, gateway: str, message: ListLeases) -> Decision:
    held = list(state.inventory.by_gateway.get((transport, gateway), {}).values())
    grants = [leases.granted(lease, leases.tell_expiry(state, lease), state.wall) for lease in held]
    return Leases(request_id=message.request_id, leases=grants)
