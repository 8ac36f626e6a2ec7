"""Fog nodes as they come and go. A node is up until it says otherwise, or falls silent."""

from msgspec.structs import replace

from broker.allocator import announcements, leases
from broker.allocator.commands import FromNode
from broker.allocator.events import Ignored
from broker.allocator.records import NodeState
from broker.allocator.state import State
from fogwire.messages import Cordon, Down, Draining, Holding, Release, Sync, Uncordon, Up

_MAX_SYNC_TASK_CHARACTERS = 256 * 1024
"""A `sync` whose tasks come to more leaves them all out, so that servers still carry it."""


def hear(state: State, command: FromNode) -> None:
    node, message = command.node, command.message
    if isinstance(message, Up | Draining) and not _take_announcement(state, command, message):
        return
    if node not in state.nodes:
        state.events.append(Ignored("unknown_node", node))
        return
    if isinstance(message, Cordon | Uncordon):
        # It is the operator's, so it is no sign of the node's life.
        _cordon(state, node, cordoned=isinstance(message, Cordon))
        return
    if isinstance(message, Down):
        known = state.nodes[node].connection
        if known is None or message.connection in (None, known):
            go_down(state, node)
        return
    if isinstance(message, Up | Draining):
        _hear_heartbeat(state, node, message)
    elif isinstance(message, Release):
        _release(state, node, message.lease_id)
    else:
        sync(state, node)
    state.heard_at[node] = state.wall
    await_heartbeat(state, node)


def go_down(state: State, node: str, silent_for_s: float = 0.0) -> None:
    state.greeted.discard(node)
    _change(state, node, "down", state.wall - silent_for_s)
    await_heartbeat(state, node)


def lose_leases(state: State, node: str) -> None:
    """The node has been down for all of its grace."""
    state.set_node(replace(state.nodes[node], grace_due_s=None))
    for lease in list(state.inventory.by_node.get(node, {}).values()):
        leases.end(state, lease, "node_down")
    await_return(state, node)


def forget(state: State, node: str) -> None:
    """The node has been down for all of `node_forget`."""
    if node in state.plan_inputs.fleet and not state.inventory.by_node.get(node):
        announcements.drop(state, node)


def await_heartbeat(state: State, node: str) -> None:
    timeout_s = state.config.node_timeout_s
    due_s = None
    if timeout_s is not None and state.nodes[node].state != "down":
        due_s = state.reading_s(state.node_transport) + timeout_s
    state.timers[state.node_transport].set(("silence", node), due_s)


def await_return(state: State, node: str) -> None:
    """Run a down node's timers from its record: its grace, and then the wait to be forgotten."""
    record, config = state.nodes[node], state.config
    timers, reading_s = state.timers[state.node_transport], state.reading_s(state.node_transport)
    grace_due_s = forget_due_s = None
    if record.grace_due_s is not None:
        grace_due_s = min(record.grace_due_s, reading_s + config.node_grace_s)
    if record.down_at is not None and node in state.plan_inputs.fleet:
        forget_due_s = reading_s + config.node_forget_s - max(state.wall - record.down_at, 0.0)
    timers.set(("grace", node), grace_due_s)
    timers.set(("forget", node), forget_due_s)


def sync(state: State, node: str) -> None:
    held = state.inventory.by_node.get(node, {}).values()
    with_tasks = sum(len(lease.task or "") for lease in held) <= _MAX_SYNC_TASK_CHARACTERS
    holdings = [
        Holding(
            lease_id=lease.lease_id,
            vmi=lease.vmi,
            gateway=lease.gateway,
            request_id=lease.request_id,
            deadline_ms=lease.deadline_ms,
            task=leases.raw_task(lease.task) if with_tasks else None,
        )
        for lease in held
    ]
    cordoned = state.nodes[node].cordoned
    state.tell_node(node, Sync(seq=state.next_seq(node), leases=holdings, cordoned=cordoned))


def _take_announcement(state: State, command: FromNode, message: Up | Draining) -> bool:
    """Say whether the message still counts as a heartbeat."""
    node, is_open = command.node, state.plan_inputs.written.open_fleet
    announces = message.vmis is not None or (message.rtt_ms is not None and node in state.nodes)
    if announces and is_open:
        return announcements.accept(state, node, message)
    if announces or command.fault is not None:
        announcements.refuse(state, node, command.fault or announcements.CLOSED)
        return not is_open and node in state.nodes
    return True


def _hear_heartbeat(state: State, node: str, message: Up | Draining) -> None:
    if message.connection not in (None, state.nodes[node].connection):
        state.set_node(replace(state.nodes[node], connection=message.connection))
        state.greeted.discard(node)
    _change(state, node, "up" if isinstance(message, Up) else "draining", None)
    if node not in state.greeted:
        state.greeted.add(node)
        sync(state, node)


def _cordon(state: State, node: str, *, cordoned: bool) -> None:
    state.change_node(replace(state.nodes[node], cordoned=cordoned))
    sync(state, node)
    announcements.forget_if_unused(state, node)


def _change(state: State, node: str, to: NodeState, down_at: float | None) -> None:
    record = state.nodes[node]
    if record.state == to:
        return
    grace_due_s = None
    if to == "down":
        grace_due_s = state.reading_s(state.node_transport) + state.config.node_grace_s
    state.change_node(replace(record, state=to, grace_due_s=grace_due_s, down_at=down_at))
    await_return(state, node)


def _release(state: State, node: str, lease_id: str) -> None:
    lease = state.inventory.leases.get(lease_id)
    if lease is not None and lease.node == node:
        leases.end(state, lease, "node_released")
    elif state.answers.ending_of_lease(lease_id) is None:
        state.events.append(Ignored("unknown_lease", node))
