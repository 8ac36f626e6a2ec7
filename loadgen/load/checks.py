"""The checks that need the whole run: every driver's view, and the nodes'."""

import math
from collections.abc import Sequence

from loadgen.load.connection_gaps import touches
from loadgen.load.node_watcher import Watcher
from loadgen.load.records import Held, Outcome

_CLOCK_SLACK_S = 0.002
"""The service reads its clock once for a batch, and on another machine."""


def leased_twice(outcomes: Sequence[Outcome], watcher: Watcher | None) -> dict[str, str]:
    """Describe each lease that was granted on a VMI which was surely held."""
    doubled = dict(watcher.doubled) if watcher else {}
    by_vmi: dict[tuple[str, str], list[Held]] = {}
    for outcome in outcomes:
        for lease in outcome.leases:
            if lease.node and lease.vmi and _held_throughout(lease, outcome, watcher):
                by_vmi.setdefault((lease.node, lease.vmi), []).append(lease)
    for leases in by_vmi.values():
        leases.sort(key=lambda lease: lease.heard_at)
        holder = leases[0]
        for lease in leases[1:]:
            if lease.heard_at < holder.let_go_at and holder.lease_id not in doubled:
                doubled.setdefault(lease.lease_id, holder.lease_id)
            holder = max(holder, lease, key=lambda each: each.let_go_at)
    return {
        lease_id: f"lease {lease_id} got the VMI of lease {holder_id}"
        for lease_id, holder_id in doubled.items()
    }


def _held_throughout(lease: Held, outcome: Outcome, watcher: Watcher | None) -> bool:
    """Whether it surely lived from when its grant was heard until its release was sent.

    A release is answered `released` even after a revocation, whose news an outage may have lost.
    """
    if lease.ending != "released" or not lease.heard_at <= lease.let_go_at < math.inf:
        return False
    if watcher is not None and lease.lease_id in watcher.released:
        return True
    return not touches(outcome.outages, lease.heard_at, lease.let_go_at)


def unheard_by_nodes(outcomes: Sequence[Outcome], watcher: Watcher) -> tuple[list[Held], int]:
    """The grants that no node was told of, and how many more fell in an outage of the watcher."""
    outages = watcher.outages.spans()
    unheard, unchecked = [], 0
    for outcome in outcomes:
        for lease in outcome.leases:
            if lease.lease_id in watcher.assigned or lease.request >= len(outcome.sent_at):
                continue
            if touches(outages, outcome.sent_at.item(lease.request), lease.heard_at):
                unchecked += 1
            else:
                unheard.append(lease)
    return unheard, unchecked


def revenue_bounds(outcomes: Sequence[Outcome]) -> tuple[float, float]:
    """The least and the most that the leases can have cost.

    Billing began between the request and the arrival of the grant, or of `ready`. If the lease was
    released, it ended between the release and its answer; if not, it may have stopped at any time.
    """
    least, most = [], []
    for outcome in outcomes:
        for lease in outcome.leases:
            released = lease.ending == "released" and lease.let_go_at < math.inf
            shortest_s = lease.let_go_at - lease.paid_from - _CLOCK_SLACK_S if released else 0.0
            asked = lease.request < len(outcome.sent_at)
            longest_s = lease.end_heard_at - (outcome.sent_at[lease.request] if asked else 0.0)
            live_at_a_rate = lease.ending is None and lease.period_s is not None
            may_be_free = live_at_a_rate or lease.in_doubt or lease.ready_at == math.inf
            least.append(0.0 if may_be_free else lease.cost(shortest_s))
            most.append(lease.cost(longest_s + _CLOCK_SLACK_S) if lease.price else 0.0)
    return math.fsum(least), math.fsum(most)
