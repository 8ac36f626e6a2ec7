"""Fog nodes as they come and go. A node is up until it says otherwise, or falls silent."""

from msgspec.structs import replace

from broker.allocator import leases
from broker.allocator.commands import FromNode
from broker.allocator.events import Ignored
from broker.allocator.records import Change, NodeState
from broker.allocator.state import State
from fogwire.messages import AskSync, Down, Holding, Release, Sync, Up

_MAX_SYNC_TASK_CHARACTERS = 256 * 1024
"""A `sync` whose tasks come to more leaves them all out, so that servers still carry it."""


def hear(state: State, command: FromNode) -> None:
    node, message = command.node, command.message
    if node not in state.nodes:
        state.events.append(Ignored("unknown_node", node))
        return
    if isinstance(message, Down):
        go_down(state, node)
    elif isinstance(message, Release):
        _release(state, node, message.lease_id)
    elif isinstance(message, AskSync):
        sync(state, node)
    else:
        _change(state, node, "up" if isinstance(message, Up) else "draining")
        if node not in state.announced:
            state.announced.add(node)
            sync(state, node)
    await_heartbeat(state, node)


def go_down(state: State, node: str) -> None:
    state.announced.discard(node)
    _change(state, node, "down")


def lose_leases(state: State, node: str) -> None:
    """The node has been down for all of its grace."""
    state.set_node(replace(state.nodes[node], grace_due_s=None))
    for lease in list(state.inventory.by_node.get(node, {}).values()):
        leases.end(state, lease, "node_down")


def await_heartbeat(state: State, node: str) -> None:
    timeout_s = state.config.node_timeout_s
    due_s = None
    if timeout_s is not None and state.nodes[node].state != "down":
        due_s = state.reading_s(state.node_transport) + timeout_s
    state.timers[state.node_transport].set(("silence", node), due_s)


def await_return(state: State, node: str) -> None:
    """Run the node's grace timer from its record, for no longer than a whole grace."""
    due_s = state.nodes[node].grace_due_s
    if due_s is not None:
        due_s = min(due_s, state.reading_s(state.node_transport) + state.config.node_grace_s)
    state.timers[state.node_transport].set(("grace", node), due_s)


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
    state.tell_node(node, Sync(seq=state.next_seq(node), leases=holdings))


def _change(state: State, node: str, to: NodeState) -> None:
    record = state.nodes[node]
    if record.state == to:
        return
    grace_due_s = None
    if to == "down":
        grace_due_s = state.reading_s(state.node_transport) + state.config.node_grace_s
    state.set_node(replace(record, state=to, grace_due_s=grace_due_s))
    state.events.append(Change(state.region, state.next_serial(), state.now, node, to))
    state.inventory.set_in_service(node, to == "up")
    await_return(state, node)


def _release(state: State, node: str, lease_id: str) -> None:
    lease = state.inventory.leases.get(lease_id)
    if lease is not None and lease.node == node:
        leases.end(state, lease, "node_released")
    elif state.answers.ending_of_lease(lease_id) is None:
        state.events.append(Ignored("unknown_lease", node))
