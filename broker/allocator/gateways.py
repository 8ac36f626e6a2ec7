"""Answering what gateways send. Every message gets exactly one answer, and a repeat is harmless."""

from collections.abc import Callable
from datetime import UTC, datetime
from hashlib import blake2b

import msgspec

from broker.allocator import billing, learning, leases
from broker.allocator.commands import FromGateway
from broker.allocator.decline_reasons import explained
from broker.allocator.events import Send, Shed
from broker.allocator.inventory import Need, Sale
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
    elif isinstance(message, (Release, Renew)):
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
    key = command.transport, command.gateway, request.request_id
    need, digest = _need(command, request), _digest(request)
    earlier = state.inventory.by_request.get(key) or state.answers.answer_to(key)
    reply: Decision
    if earlier is not None:
        reply = _repeat(earlier, request, digest)
    elif command.shed:
        state.events.append(Shed())
        reply = Declined(request_id=request.request_id, reason="overloaded")
    elif isinstance(sale := state.inventory.judge(need, state.wall), str):
        reply = _decline(state, need, request, digest, sale)
    else:
        _grant(state, need, request, digest, sale, new_lease_id())
        return None
    if request.explain and isinstance(reply, Declined):
        return explained(state.inventory, need, reply, state.wall)
    return reply


def _need(command: FromGateway, request: Allocate | Quote) -> Need:
    valid_until = request.valid_until if isinstance(request, Allocate) else None
    return Need(
        command.transport,
        command.gateway,
        request.deadline_ms,
        request.max_price,
        valid_until.timestamp() if valid_until else None,
        request.prefer,
        request.zone,
        request.service,
        request.avoid,
    )


def _asked(
    state: State, need: Need, request_id: str, digest: int
) -> tuple[str, int, Transport, str, str, float, float | None, float | None, int]:
    """The first fields of a decision's record."""
    state.unused_changes.clear()
    who = state.region, state.next_serial(), need.transport, need.gateway, request_id
    return *who, need.deadline_ms, need.max_price, need.valid_until, digest


def _decline(state: State, need: Need, request: Allocate, digest: int, reason: str) -> Declined:
    # A stale request is of no use to anyone, and the cloud already has the first of a series.
    forwarded = state.config.cloud_fallback and reason != "stale" and not request.again
    fallback = "cloud" if forwarded else None
    decline = Decline(
        *_asked(state, need, request.request_id, digest),
        reason,
        fallback,
        state.wall,
        need.prefer,
        need.zone,
        need.service,
        " ".join(need.avoid) or None,
    )
    state.events.append(decline)
    state.answers.add_decline(decline.as_answer())
    learning.hear(state, need.gateway, request, reason)
    if fallback:
        _forward(state, need, request, reason)
    return Declined(request_id=request.request_id, reason=reason, fallback=fallback)


def _grant(
    state: State, need: Need, request: Allocate, digest: int, sale: Sale, lease_id: str
) -> None:
    vmi, began_s = sale.vmi, state.reading_s(need.transport)
    due_s = leases.next_due_s(state, need.transport, began_s)
    lease = Lease(
        *_asked(state, need, request.request_id, digest),
        task=None if request.task is None else msgspec.json.encode(request.task).decode(),
        lease_id=lease_id,
        node=vmi.node,
        vmi=vmi.name,
        delay_ms=sale.delay_ms,
        price=sale.price,
        qoe=sale.qoe,
        granted_at=state.wall,
        first_expires_at=leases.expires_at(state, need.transport, due_s),
        began_s=began_s,
        due_s=due_s,
        prefer=need.prefer,
        address=state.plan_inputs.fleet.address_of(vmi.node, vmi.name),
        zone=need.zone,
        service=need.service,
        avoid=" ".join(need.avoid) or None,
        awaits_ready=state.nodes[vmi.node].reports_ready,
    )
    lease = billing.at_grant(state, lease)
    learning.hear(state, need.gateway, request, lease)
    leases.grant(state, lease)


def _digest(request: Allocate) -> int:
    """Tell apart what requests ask to have run and where, whatever the spacing of their JSON."""
    if request.zone or request.service or request.avoid:
        place = request.zone, request.service, sorted(request.avoid)
        canonical = b"\0" + msgspec.json.encode((request.task, place), order="sorted")
    elif request.task is None:
        return 0
    else:
        canonical = msgspec.json.encode(request.task, order="sorted")
    return int.from_bytes(blake2b(canonical, digest_size=8).digest(), signed=True)


def _repeat(earlier: Lease | Answer, request: Allocate, digest: int) -> Decision:
    request_id = request.request_id
    if earlier.deadline_ms is None:
        return Cancelled(request_id=request_id)
    placed = request.zone or request.service or request.avoid
    for fields, first, second in (
        ("`deadline_ms`", earlier.deadline_ms, request.deadline_ms),
        ("`max_price`", earlier.max_price, request.max_price),
        ("`prefer`", earlier.prefer, request.prefer),
        (
            "`task`, `zone`, `service` or `avoid`" if placed else "`task`",
            earlier.task_digest,
            digest,
        ),
    ):
        if first != second:
            cause = f"this request_id was used before with another {fields}"
            return Error(request_id=request_id, code="request_id_reused", message=cause)
    if isinstance(earlier, Lease):
        return leases.first_answer(earlier)
    if earlier.lease_id is not None:
        return leases.how_it_ended(earlier, request_id)
    return Declined(request_id=request_id, reason=earlier.reason, fallback=earlier.fallback)


def _forward(state: State, need: Need, request: Allocate, reason: str) -> None:
    forward = Forward(
        transport=need.transport,
        gateway=need.gateway,
        request_id=request.request_id,
        deadline_ms=request.deadline_ms,
        reason=reason,
        task=request.task,
        zone=need.zone,
        service=need.service,
    )
    state.events.append(Send(state.node_transport, Address(state.region, "cloud"), forward))


def _quote(state: State, command: FromGateway, quote: Quote) -> Decision:
    need, terms = _need(command, quote), state.config.billing
    sale = "overloaded" if command.shed else state.inventory.judge(need, state.wall)
    if isinstance(sale, str):
        declined = Declined(request_id=quote.request_id, reason=sale)
        return explained(state.inventory, need, declined, state.wall) if quote.explain else declined
    return Quoted(
        request_id=quote.request_id,
        node=sale.vmi.node,
        vmi=sale.vmi.name,
        delay_ms=sale.delay_ms,
        meets_deadline=sale.delay_ms <= quote.deadline_ms,
        price=sale.price,
        qoe=sale.qoe,
        decided_at=datetime.fromtimestamp(state.wall, UTC),
        currency=terms.currency if terms else None,
        price_period_s=terms.per_s if terms else None,
        zone=quote.zone,
        service=quote.service,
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
        leases.renew(state, known, message)
        return None
    return leases.how_it_ended(known, request_id)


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
