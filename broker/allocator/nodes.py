"""Fog nodes as they come and go. A node is up until it says otherwise, or falls silent."""

import msgspec
from msgspec.structs import replace

from broker.allocator import announcements, lease_health, leases
from broker.allocator.commands import FromNode
from broker.allocator.events import Ignored
from broker.allocator.node_connections import Connections, Twin
from broker.allocator.records import Fault, NodeState
from broker.allocator.state import State
from fogwire.messages import (
    MAX_DETAIL_CHARACTERS,
    RELEASE_CAUSES,
    Cordon,
    Down,
    Draining,
    Holding,
    Release,
    ReportReady,
    Sync,
    Uncordon,
    Up,
)

_MAX_SYNC_TASK_CHARACTERS = 256 * 1024
"""A `sync` whose tasks come to more leaves them all out, so that servers still carry it."""
_USUAL_TIMEOUT_S = 16.0
"""For telling twins where nothing gives a time-out: three beats of a slow node."""


def hear(state: State, command: FromNode) -> None:
    node, message = command.node, command.message
    if isinstance(message, Up | Draining):
        if not _hear_heartbeat(state, command, message):
            return
    elif node not in state.nodes:
        state.events.append(Ignored("unknown_node", node))
        return
    elif isinstance(message, Cordon | Uncordon):
        # It is the operator's, so it is no sign of the node's life.
        _cordon(state, node, cordoned=isinstance(message, Cordon))
        return
    elif isinstance(message, Down):
        known = state.nodes[node].connection
        if known is None or message.connection in (None, known):
            go_down(state, node)
        return
    elif isinstance(message, Release | ReportReady):
        _hear_of_lease(state, node, message)
    else:
        sync(state, node)
    state.heard_at[node] = state.wall
    await_heartbeat(state, node)


def twins(state: State, node: str) -> dict[str, Twin]:
    """By connection, the other agents that use the node's name."""
    known = state.connections.get(node)
    return known.twins(state.wall - _patience_s(state, node)) if known else {}


def go_down(state: State, node: str, silent_for_s: float = 0.0) -> None:
    state.greeted.discard(node)
    state.last_heartbeats.pop(node, None)
    _change(state, node, "down", state.wall - silent_for_s)
    lease_health.review_node(state, node)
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
    timeout_s = state.nodes[node].timeout_s(state.config)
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
            zone=lease.zone,
            service=lease.service,
        )
        for lease in held
    ]
    record, heartbeat = state.nodes[node], state.last_heartbeats.get(node)
    order = Sync(
        seq=state.next_seq(node),
        leases=holdings,
        cordoned=record.cordoned,
        connection=record.connection,
        has_workers=heartbeat is not None and heartbeat.has_workers,
    )
    state.tell_node(node, order)


def _hear_heartbeat(state: State, command: FromNode, message: Up | Draining) -> bool:
    """Say whether it counts as a sign of the node's life."""
    node, is_open = command.node, state.plan_inputs.written.open_fleet
    if message == state.last_heartbeats.get(node) and not (command.fault or node in state.refusals):
        return True
    if _is_twin(state, node, message.connection):
        return False
    announces = message.vmis is not None or (message.rtt_ms is not None and node in state.nodes)
    if announces and is_open:
        if not announcements.accept(state, node, message):
            return False
    elif announces or command.fault is not None:
        announcements.refuse(state, node, command.fault or announcements.CLOSED)
        if is_open or node not in state.nodes:
            return False
    elif node not in state.nodes:
        state.events.append(Ignored("unknown_node", node))
        return False
    state.last_heartbeats[node] = message
    _follow_statements(state, node, message)
    if announces and is_open:
        announcements.review_delays(state, node)
    _change(state, node, "up" if isinstance(message, Up) else "draining", None)
    lease_health.review_node(state, node)
    if node not in state.greeted:
        state.greeted.add(node)
        sync(state, node)
    return True


def _is_twin(state: State, node: str, connection: str | None) -> bool:
    known = state.connections.get(node)
    if known is None or connection is None or connection not in known.earlier:
        return False
    silent_s = state.wall - state.heard_at.get(node, 0.0)
    if state.nodes[node].state == "down" or silent_s > _patience_s(state, node):
        return False
    if known.hear_earlier(connection, state.wall).heartbeats == 2:
        newest = state.nodes[node].connection
        state.events.append(Ignored("twin", node, None, f"{newest} has the name of {connection}"))
        sync(state, node)
    return True


def _patience_s(state: State, node: str) -> float:
    return state.nodes[node].timeout_s(state.config) or _USUAL_TIMEOUT_S


def _follow_statements(state: State, node: str, message: Up | Draining) -> None:
    """Record what a heartbeat says of its node, apart from its delays."""
    record = state.nodes[node]
    connection, faults = record.connection, record.faults
    if message.connection is not None and message.connection != connection:
        state.connections.setdefault(node, Connections()).replace(connection, message.connection)
        state.greeted.discard(node)
        connection = message.connection
    if message.faults:
        known = record.fault_by_vmi
        stated = {
            name[:64]: Fault(
                detail[:MAX_DETAIL_CHARACTERS], known[name].since if name in known else state.wall
            )
            for name, detail in sorted(message.faults.items())
        }
        faults = msgspec.json.encode(stated).decode()
    elif message.faults is not None or message.vmis is not None:
        faults = None
    changed = replace(
        record,
        connection=connection,
        heartbeat_s=message.heartbeat_s,
        reports_ready=message.reports_ready,
        faults=faults,
    )
    if changed != record:
        state.change_node(changed)
    if faults != record.faults:
        announcements.review_supply(state, node)


def _cordon(state: State, node: str, *, cordoned: bool) -> None:
    state.change_node(replace(state.nodes[node], cordoned=cordoned))
    lease_health.review_node(state, node)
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


def _hear_of_lease(state: State, node: str, message: Release | ReportReady) -> None:
    lease = state.inventory.leases.get(message.lease_id)
    if lease is None or lease.node != node:
        if state.answers.ending_of_lease(message.lease_id) is None:
            state.events.append(Ignored("unknown_lease", node))
    elif isinstance(message, ReportReady):
        lease_health.mark_ready(state, lease)
    else:
        cause = message.cause if message.cause in RELEASE_CAUSES else None
        leases.end(state, lease, "node_released", cause, message.detail)
