"""Whether a lease's VMI still serves its holder, who is told as soon as it may not."""

from msgspec.structs import replace

from broker.allocator import billing, learning
from broker.allocator.records import Lease, NodeRecord
from broker.allocator.state import State
from broker.config.vmi_limits import MAX_DELAY_MS, by_service, whole_delay_ms
from fogwire.messages import DEFAULT_SERVICE, AnnouncedVmi, AtRisk, Degraded, Ready


def mark_ready(state: State, lease: Lease) -> None:
    if lease.starting:
        state.update_lease(billing.at_ready(state, lease))
        state.tell_holder(lease, Ready(request_id=lease.request_id, lease_id=lease.lease_id))


def review_node(state: State, node: str) -> None:
    if held := state.inventory.by_node.get(node):
        working = state.plan_inputs.fleet.working(node)
        for lease in list(held.values()):
            _review(state, lease, working.get(lease.vmi))


def review(state: State, lease: Lease) -> Lease:
    return _review(state, lease, state.plan_inputs.fleet.working(lease.node).get(lease.vmi))


def too_slow_ms(state: State, lease: Lease) -> float | None:
    """The VMI's delay for its holder, if that is over the deadline."""
    vmi = state.plan_inputs.fleet.working(lease.node).get(lease.vmi)
    _, _, delay_ms = _condition(state, lease, vmi)
    return delay_ms if delay_ms > lease.deadline_ms else None


def broken_vmis(state: State, record: NodeRecord) -> set[str]:
    working = state.plan_inputs.fleet.working(record.node)
    faulty = record.fault_by_vmi
    return {name for name in faulty if not _works_in_part(state, record.node, working.get(name))}


def _works_in_part(state: State, node: str, faulty: AnnouncedVmi | None) -> bool:
    """A VMI that has a fault, and still lists services, is broken only for those it left out."""
    lists_services = faulty is not None and isinstance(faulty.processing_ms, dict)
    return lists_services and state.plan_inputs.fleet.lists_its_vmis(node)


def _review(state: State, lease: Lease, vmi: AnnouncedVmi | None) -> Lease:
    risk, broken_since, delay_ms = _condition(state, lease, vmi)
    reviewed = billing.at_health(state, lease, broken_since)
    if risk != lease.at_risk:
        reviewed = replace(reviewed, at_risk=risk)
        if risk is not None:
            state.tell_holder(
                lease, AtRisk(request_id=lease.request_id, lease_id=lease.lease_id, cause=risk)
            )
    was_fast = lease.delay_ms <= lease.deadline_ms or delay_ms == MAX_DELAY_MS
    if delay_ms > lease.deadline_ms and was_fast and not lease.degraded:
        reviewed = replace(reviewed, degraded=True)
        news = Degraded(request_id=lease.request_id, lease_id=lease.lease_id, delay_ms=delay_ms)
        state.tell_holder(lease, news)
    if (reviewed.at_risk, reviewed.degraded) != (lease.at_risk, lease.degraded):
        learning.lease_at_risk(state, reviewed)
    return lease if reviewed is lease else state.update_lease(reviewed)


def _condition(
    state: State, lease: Lease, vmi: AnnouncedVmi | None
) -> tuple[str | None, float | None, float]:
    """Its gravest risk, since when its VMI is known not to work, and its delay as last read.

    The delay is the longest there is if the VMI does not answer, and 0 if it is not known.
    """
    record, zone = state.nodes[lease.node], lease.moved_to or lease.zone
    own_ms = by_service(vmi.processing_ms).get(lease.service or DEFAULT_SERVICE) if vmi else None
    round_trips_ms = state.plan_inputs.fleet.round_trips_ms(lease.node)
    if not isinstance(round_trips_ms, dict):
        rtt_ms: float | None = round_trips_ms
    else:
        rtt_ms = round_trips_ms.get(zone) if zone else max(round_trips_ms.values())
    risk, since, delay_ms = None, None, 0.0
    fault = record.fault_by_vmi.get(lease.vmi) if record.faults else None
    if fault and (own_ms is None or not _works_in_part(state, lease.node, vmi)):
        risk, since, delay_ms = "fault", fault.since, MAX_DELAY_MS
    elif rtt_ms is None:
        # A holder that has walked out of reach of a working VMI still pays for it.
        risk, since, delay_ms = (
            "out_of_reach",
            state.wall if zone == lease.zone else None,
            MAX_DELAY_MS,
        )
    elif own_ms is not None:
        delay_ms = whole_delay_ms(rtt_ms, own_ms + state.plan_inputs.written.other_delay_ms)
    if record.state == "down":
        known = [each for each in (since, record.down_at) if each is not None]
        return "node_down", min(known, default=state.wall), delay_ms
    if risk is None and (record.state == "draining" or record.cordoned or own_ms is None):
        risk = "draining"
    return risk, since, delay_ms
