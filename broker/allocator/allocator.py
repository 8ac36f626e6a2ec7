"""The allocator of one region. The service and the simulator both run this."""

import os
from collections.abc import Callable

import msgspec

from broker.allocator import announcements, billing, gateways, learning, leases, nodes
from broker.allocator.commands import (
    ClockStep,
    Command,
    Configure,
    Expire,
    FromGateway,
    FromNode,
    Pause,
    Reload,
    Resync,
    ReviewDemand,
    Undeliverable,
)
from broker.allocator.events import Event
from broker.allocator.plan_inputs import PlanInputs
from broker.allocator.records import Progress, Setup, Snapshot
from broker.allocator.state import State
from fogwire.protocol.topics import Transport


def random_lease_id() -> str:
    return os.urandom(16).hex()


class Allocator:
    def __init__(
        self,
        configure: Configure,
        now: float,
        snapshot: Snapshot | None = None,
        new_lease_id: Callable[[], str] = random_lease_id,
        *,
        plan_inputs: PlanInputs | None = None,
        clock_offset_s: float = 0.0,
    ) -> None:
        """Begin a region, or take one up. The events of that come out of the first `handle`."""
        snapshot = snapshot or Snapshot()
        plan_inputs = plan_inputs or PlanInputs(configure.config, snapshot)
        self.state = State(configure, plan_inputs, snapshot, now, clock_offset_s)
        self._new_lease_id = new_lease_id
        self._setup = msgspec.json.encode(snapshot.setup)
        self._follow_clock()
        self._follow_plan(afresh=True)
        self._follow_file()

    def handle(self, command: Command, now: float) -> list[Event]:
        """Act on one command. A time before the last one counts as the last one."""
        state = self.state
        if now > state.now:
            state.now = now
        if type(command) is not Pause:
            state.answers.age(state.now, state.serial)
        match command:
            case FromGateway():
                gateways.answer(state, command, self._new_lease_id)
            case FromNode():
                nodes.hear(state, command)
            case Expire():
                self._expire(command)
            case Pause():
                state.timers[command.transport].paused_s += command.seconds
                state.answers.pause(command.seconds)
            case ClockStep():
                state.follow_clock(command.clock_offset_s)
                self._follow_clock()
            case Undeliverable():
                if (lease := state.inventory.leases.get(command.lease_id)) is not None:
                    leases.end(state, lease, "undeliverable", "failed", command.cause)
            case Resync():
                for node in self.nodes_in_use():
                    nodes.sync(state, node)
            case ReviewDemand():
                learning.review(state, command)
            case Reload():
                state.plan_inputs.follow(command.written)
                self._follow_file()
            case Configure():
                self._reconfigure(command)
        events, state.events = state.events, []
        return events

    def next_due(self, transport: Transport) -> float:
        """When an `Expire` for this transport would next do something; infinite if never."""
        return self.state.timers[transport].next_due()

    def nodes_in_use(self) -> list[str]:
        """Those of the plan, those that have announced themselves, and any that holds a lease."""
        inventory, fleet = self.state.inventory, self.state.plan_inputs.fleet
        draining = {node for node, held in inventory.by_node.items() if held}
        return sorted(draining.union(inventory.fleet, fleet.announced_nodes()))

    def progress(self) -> Progress:
        state = self.state
        return Progress(
            state.serial,
            state.now,
            state.first_served,
            {transport: timers.paused_s for transport, timers in state.timers.items()},
            *state.answers.oldest_serials(state.serial + 1),
            state.clock_offset_s,
            state.forgotten_seq,
            state.planned_at,
            state.setback_s,
            state.clock_doubts.steps(state.now),
        )

    def _expire(self, command: Expire) -> None:
        state = self.state
        for kind, name in state.timers[command.transport].fire(command.as_of):
            if kind == "lease":
                leases.expire(state, name)
            elif kind == "silence":
                nodes.go_down(state, name, state.nodes[name].timeout_s(state.config) or 0.0)
            elif kind == "grace":
                nodes.lose_leases(state, name)
            elif kind == "delays":
                announcements.review_delays(state, name)
            else:
                nodes.forget(state, name)

    def _reconfigure(self, command: Configure) -> None:
        state = self.state
        configured = state.plan_inputs.fleet.configured
        if {vmi.node for vmi in command.config.all_vmis} - state.nodes.keys() - configured.keys():
            # One of its nodes was forgotten during the build, so another plan is on its way.
            return
        known = self.nodes_in_use()
        moved = command.node_transport != state.node_transport
        if moved:
            for node in state.nodes:
                state.stop_node_timers(node)
        retimed = moved or command.config.node_timeout_s != state.config.node_timeout_s
        state.node_transport = command.node_transport
        state.restock(command, list(state.inventory.leases.values()))
        self._follow_plan(afresh=retimed)
        if moved:
            self._follow_file()
        in_use = set(self.nodes_in_use())
        for node in sorted(in_use.difference(() if moved else known)):
            nodes.await_heartbeat(state, node)
            nodes.sync(state, node)
        for node in state.nodes.keys() - in_use:
            state.stop_node_timers(node)

    def _follow_plan(self, *, afresh: bool) -> None:
        """Plans can change often, so a node's silence is timed `afresh` only when it must be."""
        state, inventory = self.state, self.state.inventory
        tuning = inventory.plan.tuning if inventory.plan else {}
        body = msgspec.json.encode(Setup(state.config, tuning, inventory.window_start))
        if body != self._setup:
            self._setup, state.planned_at = body, state.wall
            state.record_change(None, body.decode())
        for lease in list(inventory.leases.values()):
            leases.follow_limits(state, lease)
        unchanged = state.plan_inputs.fleet.unchanged_since(state.config)
        for node in self.nodes_in_use():
            if node not in unchanged or state.nodes[node].supply != "up":
                announcements.review_supply(state, node)
                nodes.await_return(state, node)
            if afresh:
                nodes.await_heartbeat(state, node)
        for node in sorted(state.plan_inputs.fleet.dropped):
            announcements.forget_if_unused(state, node)

    def _follow_file(self) -> None:
        self.state.last_heartbeats.clear()
        for node in self.nodes_in_use():
            announcements.follow_file(self.state, node)

    def _follow_clock(self) -> None:
        state = self.state
        for lease in list(state.inventory.leases.values()):
            if (stepped := billing.at_clock_step(state, lease)) is not lease:
                state.update_lease(stepped)
