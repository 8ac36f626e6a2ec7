"""The checks that need the whole run: every driver's view, and the nodes'."""

import math
from collections.abc import Sequence

from loadgen.load.outages import touches
from loadgen.load.records import Held, Outcome
from loadgen.load.watcher import Watcher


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
