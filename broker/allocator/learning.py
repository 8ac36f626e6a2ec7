"""What the allocator tells the learner, and when the learner's memory is recorded."""

from broker.allocator.records import Estimate, Lease
from broker.allocator.state import State
from fogwire.messages import Allocate

_KEEP_ESTIMATE_EVERY_S = 60.0
"""So much learning is lost in a crash, for one small row a minute."""


def hear(state: State, gateway: str, request: Allocate, outcome: Lease | str) -> None:
    """A fresh request has got a lease, or this reason for a decline."""
    # A stale request may be the late repeat of one that has been served and forgotten.
    if outcome in ("stale", "no_match") or request.again:
        return
    granted = not isinstance(outcome, str)
    if isinstance(outcome, str) or not state.inventory.is_reserved(outcome):
        state.plan_inputs.learner.hear(gateway, request.deadline_ms, granted, state.now)


def lease_ended(state: State, ended: Lease) -> None:
    if not state.inventory.is_reserved(ended):
        state.plan_inputs.learner.lease_ended(_began(state, ended), state.now, ended.gateway)


def review(state: State, *, last: bool) -> None:
    learner, live = state.plan_inputs.learner, state.inventory.leases.values()
    changed = learner.review(state.now, lambda: (_began(state, each) for each in live))
    state.plan_inputs.changes += changed
    kept_at, kept_serial = state.estimate_kept
    due = state.serial > kept_serial and (last or state.now > kept_at + _KEEP_ESTIMATE_EVERY_S)
    if changed or due:
        state.estimate_kept = state.now, state.serial
        state.events.append(Estimate(state.region, learner.memory()))


def _began(state: State, lease: Lease) -> float:
    """When the lease began in the region's time, if outages are not counted."""
    return lease.began_s + state.timers[lease.transport].paused_s
