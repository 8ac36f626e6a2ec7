"""What follows when a node's VMIs or delays change: withdrawals, `degraded`, and a new plan."""

import msgspec
from msgspec.structs import replace

from broker.allocator import leases
from broker.allocator.events import Ignored, NodeForgotten
from broker.allocator.records import FORGOTTEN, NodeRecord
from broker.allocator.state import State
from broker.config.vmis import whole_delay_ms
from broker.errors import BadInputError
from fogwire.messages import Draining, Up

MAX_NODES = 5_000
CLOSED = "the region takes no announcements without `open_fleet = true`"
_MOST_REFUSALS = 100


def accept(state: State, node: str, message: Up | Draining) -> bool:
    """Take an announcement in. One that is refused changes nothing."""
    try:
        if node not in state.nodes and len(state.nodes) >= MAX_NODES:
            raise BadInputError(f"the region has {MAX_NODES:,} nodes, which is the limit")
        relisted = state.plan_inputs.fleet.announce(node, message.rtt_ms, message.vmis)
    except BadInputError as error:
        refuse(state, node, str(error))
        return False
    state.refusals.pop(node, None)
    if node not in state.nodes:
        state.nodes[node] = NodeRecord(state.region, node, "down", state.forgotten_seq)
    review_delays(state, node, relisted=relisted)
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


def review_delays(state: State, node: str, *, relisted: bool = False) -> None:
    """Ask for a new plan if the node's delays need one, and record what matters of them."""
    fleet, transport = state.plan_inputs.fleet, state.node_transport
    replanned = fleet.reconsider(node, state.reading_s(transport)) or relisted
    state.plan_inputs.changes += replanned
    state.timers[transport].set(("delays", node), fleet.due_s(node))
    # A VMI that is waiting has no planned delay to cover its jitter, so each reading is recorded.
    if hold_to_measurements(state, node) or replanned or fleet.is_waiting(node):
        state.events.append(fleet.record_of(node))


def hold_to_measurements(state: State, node: str) -> bool:
    """Withdraw each VMI that is gone or slower than the plan has it. Say whether that changed."""
    read_ms, inventory = state.plan_inputs.fleet.unrounded_ms(node), state.inventory
    for lease in list(inventory.by_node.get(node, {}).values()):
        if lease.delay_ms <= lease.deadline_ms < whole_delay_ms(read_ms.get(lease.vmi, 0.0)):
            leases.degrade(state, lease, whole_delay_ms(read_ms[lease.vmi]))
    planned = inventory.config.vmis
    names = [
        name
        for name, index in inventory.fleet.get(node, {}).items()
        if (delay_ms := read_ms.get(name)) is None
        or (
            delay_ms > (planned_ms := planned[index].delay_ms)
            and whole_delay_ms(delay_ms) > planned_ms
        )
    ]
    withdrawn = msgspec.json.encode(sorted(names)).decode() if names else None
    if withdrawn == state.nodes[node].withdrawn:
        return False
    state.change_node(replace(state.nodes[node], withdrawn=withdrawn))
    return True


def drop(state: State, node: str) -> None:
    """The node's announced VMIs leave the next plan."""
    fleet = state.plan_inputs.fleet
    fleet.drop(node)
    state.plan_inputs.changes += 1
    state.timers[state.node_transport].set(("delays", node), None)
    state.events.append(fleet.record_of(node))
    hold_to_measurements(state, node)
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
    state.heard_at.pop(node, None)
    inventory.by_node.pop(node, None)
