"""What the allocator tells the learner, and when the learner's memory is recorded."""

from msgspec import Struct

from broker.allocator.commands import ReviewDemand
from broker.allocator.records import Estimate, Lease
from broker.allocator.state import State
from broker.config.model import named_service
from broker.learning.observations import HeardLease, HeardRequest
from fogwire.messages import Allocate

_KEEP_ESTIMATE_EVERY_S = 60.0
"""So much learning is lost in a crash, for one small row a minute."""
_BUYS_AT_NO_PRICE = ("stale", "no_match", "over_quota")


def hear(state: State, gateway: str, request: Allocate, outcome: Lease | str) -> None:
    """A fresh request has got a lease, which is not yet in the inventory, or this decline."""
    learner, service = state.plan_inputs.learner, named_service(request.service)
    lease = None if isinstance(outcome, str) else outcome
    if request.again and not lease:
        return
    if learner.moves.expected and learner.moves.is_move(gateway, service):
        return
    if request.again or (_is_reserved(state, lease) if lease else outcome in _BUYS_AT_NO_PRICE):
        return
    asked = HeardRequest(gateway, request.deadline_ms, state.now, None, 0.0, request.zone)
    if isinstance(outcome, str):
        asked.declined = outcome
    else:
        asked.offered = asked.paid = outcome.price
    if request.max_price is not None or state.config.billing:
        caps = learner.price_caps(state.config)
        if (most_paid := caps.most_paid(request.max_price)) == 0:
            return
        if most_paid and outcome != "deadline_infeasible":
            caps.bound(asked, service, most_paid)
    refused = outcome == "over_max_price" or (asked.capped and not lease)
    if refused or request.avoid or request.prefer != "speed":
        asked.offered = _Now(state).plain_price(service, asked)
        asked.paid = min(asked.paid, asked.offered or 0.0)
    learner.hear(service, asked)


def lease_at_risk(state: State, lease: Lease) -> None:
    """Its holder has been told that it is at risk or too slow, or that it no longer is."""
    moves = state.plan_inputs.learner.moves
    if lease.at_risk or lease.degraded:
        moves.expect(lease.gateway, lease.lease_id, named_service(lease.service))
    else:
        moves.forget(lease.gateway, lease.lease_id)


def lease_ended(state: State, ended: Lease) -> None:
    learner = state.plan_inputs.learner
    held = _held(state, ended)
    held.goes_on = learner.moves.forget(ended.gateway, ended.lease_id)
    if ended.minimum_s and held.paid_s is not None and ended.end_cause != "failed":
        held.paid_s = max(held.paid_s, ended.minimum_s)
    if not _is_reserved(state, ended):
        learner.lease_ended(named_service(ended.service), held)


def review(state: State, command: ReviewDemand) -> None:
    learner = state.plan_inputs.learner
    changed = learner.review(state.now, _Now(state))
    state.plan_inputs.changes += changed
    kept_at, kept_serial = state.estimate_kept
    is_time = command.last or state.now > kept_at + _KEEP_ESTIMATE_EVERY_S
    if command.recorded and (changed or (is_time and state.serial > kept_serial)):
        state.estimate_kept = state.now, state.serial
        state.events.append(Estimate(state.region, learner.memory()))


class _Now(Struct):
    """The learner's `RegionNow`."""

    state: State

    def live_leases(self, service: str | None) -> list[HeardLease]:
        state = self.state
        return [
            _held(state, lease)
            for lease in state.inventory.leases.values()
            if named_service(lease.service) == service and not _is_reserved(state, lease)
        ]

    def plain_price(self, service: str | None, request: HeardRequest) -> float | None:
        inventory = self.state.inventory
        if inventory.stock is None:
            return None
        elapsed_s, zone = inventory.elapsed_s(self.state.wall), request.zone
        offer = inventory.stock.offer(request.deadline_ms, elapsed_s, zone=zone, service=service)
        return None if isinstance(offer, str) else offer.price


def _held(state: State, lease: Lease) -> HeardLease:
    held_s = state.reading_s(lease.transport) - lease.began_s
    if not lease.awaits_ready:
        return HeardLease(lease.gateway, lease.price, held_s, held_s)
    paid_s = lease.ready_at and max(held_s - (lease.ready_at - lease.granted_at), 0.0)
    return HeardLease(lease.gateway, lease.price, held_s, paid_s)


def _is_reserved(state: State, lease: Lease) -> bool:
    return bool(state.config.reserved) and state.inventory.is_reserved(lease)
