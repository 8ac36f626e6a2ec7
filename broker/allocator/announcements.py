"""What follows when a node's VMIs or delays change: what it has for sale, and a new plan."""

from collections.abc import Mapping

import msgspec
from msgspec.structs import replace

from broker.allocator import lease_health
from broker.allocator.events import Ignored, NodeForgotten
from broker.allocator.recorded_supply import WHOLE, Slowed
from broker.allocator.records import FORGOTTEN, NodeRecord
from broker.allocator.state import State
from broker.config.model import Vmi
from broker.errors import BadInputError
from fogwire.messages import Draining, Up

MAX_NODES = 5_000
CLOSED = "the region takes no announcements without `open_fleet = true`"
_MOST_REFUSALS = 100
"""More than anyone would read on the status page, and a bound on invented names."""


def accept(state: State, node: str, message: Up | Draining) -> bool:
    """Take an announcement in. One that is refused changes nothing."""
    fleet, now_s = state.plan_inputs.fleet, state.reading_s(state.node_transport)
    try:
        if node not in state.nodes and len(state.nodes) >= MAX_NODES:
            raise BadInputError(f"the region has {MAX_NODES:,} nodes, which is the limit")
        fleet.announce(node, message.rtt_ms, message.vmis, message.faults or (), now_s)
    except BadInputError as error:
        refuse(state, node, str(error))
        return False
    state.refusals.pop(node, None)
    if node not in state.nodes:
        state.nodes[node] = NodeRecord(state.region, node, "down", state.forgotten_seq)
    return True


def refuse(state: State, node: str, cause: str) -> None:
    """Note why an announcement is not taken. In a closed fleet none is, whatever it holds."""
    if state.plan_inputs.written.open_fleet:
        state.events.append(Ignored("bad_announcement", node, "invalid_message", cause))
    else:
        cause = CLOSED
        state.events.append(Ignored("closed_fleet", node, None, cause))
    name = node[:128]
    state.refusals.pop(name, None)
    state.refusals[name] = cause
    if len(state.refusals) > _MOST_REFUSALS:
        del state.refusals[next(iter(state.refusals))]


def review_delays(state: State, node: str) -> None:
    """Ask for a new plan if the node's delays need one, and record what matters of them."""
    fleet, transport = state.plan_inputs.fleet, state.node_transport
    movement, plan_now = fleet.review(node, state.reading_s(transport))
    state.plan_inputs.changes += plan_now
    state.timers[transport].set(("delays", node), fleet.due_s(node))
    if movement != "none":
        state.events.append(fleet.record_of(node))
        review_supply(state, node)


def follow_file(state: State, node: str) -> None:
    """The configuration has been read, and may no longer allow what the node announced."""
    fleet = state.plan_inputs.fleet
    if node in fleet and not state.plan_inputs.written.open_fleet:
        drop(state, node)
    elif node in fleet:
        try:
            fleet.check_again(node)
        except BadInputError as error:
            refuse(state, node, str(error))
            drop(state, node)
        else:
            review_delays(state, node)
    if node in state.nodes:
        review_supply(state, node)
        lease_health.review_node(state, node)


def review_supply(state: State, node: str) -> None:
    """Hold the plan's VMIs to what they are now.

    One that is slower is sold at its new delay, and one that is gone, faulty or changed in kind is
    withdrawn. One that is faster, or new, waits for the next plan.
    """
    record, fleet, config = state.nodes[node], state.plan_inputs.fleet, state.config
    if node not in state.inventory.fleet and not (record.withdrawn or record.slowed):
        return
    (vmis, zones), planned_zones = fleet.sold(node), config.zones.get(node)
    broken = lease_health.broken_vmis(state, record) if record.faults else ()
    rezoned = (zones is None) != (planned_zones is None)
    withdrawn, slower = [], {}
    for planned in state.inventory.vmis_of(node):
        vmi = vmis.get(name := planned.name)
        if vmi is None or name in broken or rezoned or vmi.reserved_for != planned.reserved_for:
            withdrawn.append(name)
        elif vmi != planned and (over := _slower_services(planned, vmi, bool(zones))):
            slower[name] = over
    slowed = Slowed(_slower_zones(planned_zones, zones), slower)
    changed = replace(
        record,
        withdrawn=msgspec.json.encode(sorted(withdrawn)).decode() if withdrawn else None,
        slowed=None if slowed == WHOLE.slowed else msgspec.json.encode(slowed).decode(),
    )
    if changed != record:
        state.change_node(changed)


def _slower_services(planned: Vmi, vmi: Vmi, by_zone: bool) -> dict[str, float | None]:
    # Where it is not by zone, either may count the round trip apart.
    more_apart_ms = 0.0 if by_zone else vmi.rtt_apart_ms - planned.rtt_apart_ms
    now_ms = {service: ms + more_apart_ms for service, ms in vmi.by_service_ms.items()}
    return _over(planned.by_service_ms, now_ms)


def _slower_zones(
    planned: dict[str, float] | None, zones: dict[str, float] | None
) -> dict[str, float | None]:
    """With any new zone that a request with no zone must now allow for."""
    if not (planned and zones) or zones == planned:
        return {}
    slowest_ms = max(planned.values())
    return {zone: ms for zone, ms in zones.items() if ms > slowest_ms} | _over(planned, zones)


def _over(planned_ms: Mapping[str, float], now_ms: Mapping[str, float]) -> dict[str, float | None]:
    return {
        name: ms
        for name, was_ms in planned_ms.items()
        if (ms := now_ms.get(name)) is None or ms > was_ms
    }


def drop(state: State, node: str) -> None:
    """The node's announced VMIs leave the next plan."""
    fleet = state.plan_inputs.fleet
    fleet.drop(node)
    state.plan_inputs.changes += 1
    state.timers[state.node_transport].set(("delays", node), None)
    state.last_heartbeats.pop(node, None)
    state.events.append(fleet.record_of(node))
    review_supply(state, node)
    forget_if_unused(state, node)


def forget_if_unused(state: State, node: str) -> None:
    """Delete a dropped node's record, once no plan, lease, cordon or configuration has it."""
    fleet, inventory, record = state.plan_inputs.fleet, state.inventory, state.nodes[node]
    in_use = node in inventory.fleet or node in fleet.configured or inventory.by_node.get(node)
    if node not in fleet.dropped or in_use or record.cordoned:
        return
    state.stop_node_timers(node)
    state.forgotten_seq = max(state.forgotten_seq, record.seq)
    state.record_change(node, FORGOTTEN)
    del state.unused_changes[node]
    state.events.append(NodeForgotten(node))
    del state.nodes[node]
    fleet.dropped.remove(node)
    state.greeted.discard(node)
    for by_node in (state.heard_at, state.last_heartbeats, state.connections, inventory.by_node):
        by_node.pop(node, None)
