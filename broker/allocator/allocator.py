"""The allocator of one region. The service and the simulator both run this."""

import os
from collections.abc import Callable

import msgspec

from broker.allocator import gateways, leases, nodes
from broker.allocator.commands import (
    Command,
    Configure,
    Expire,
    FromGateway,
    FromNode,
    Pause,
    Resync,
    Skew,
)
from broker.allocator.events import Event
from broker.allocator.records import Change, Progress, Setup, Snapshot
from broker.allocator.state import State
from fogwire.topics import Transport


def random_lease_id() -> str:
    return os.urandom(16).hex()


class Allocator:
    def __init__(
        self,
        configure: Configure,
        now: float,
        snapshot: Snapshot | None = None,
        new_lease_id: Callable[[], str] = random_lease_id,
    ) -> None:
        """Begin a region, or take one up. The events of that come out of the first `handle`."""
        snapshot = snapshot or Snapshot()
        self.state = State(configure, snapshot, now)
        self._new_lease_id = new_lease_id
        self._setup = snapshot.setup
        self._follow_configuration()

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
            case Skew():
                state.lead_s = command.lead_s
            case Resync():
                for node in self.nodes_in_use():
                    nodes.sync(state, node)
            case Configure():
                self._reconfigure(command)
        events, state.events = state.events, []
        return events

    def next_due(self, transport: Transport) -> float:
        """When an `Expire` for this transport would next do something; infinite if never."""
        return self.state.timers[transport].next_due()

    def nodes_in_use(self) -> list[str]:
        """Those of the fleet, and those that have left it and still hold leases."""
        inventory = self.state.inventory
        draining = {node for node, held in inventory.by_node.items() if held}
        return sorted(inventory.fleet.keys() | draining)

    def progress(self) -> Progress:
        state = self.state
        return Progress(
            state.serial,
            state.now,
            state.first_served,
            {transport: timers.paused_s for transport, timers in state.timers.items()},
            *state.answers.oldest_serials(state.serial + 1),
        )

    def _expire(self, command: Expire) -> None:
        state = self.state
        for kind, name in state.timers[command.transport].fire(command.as_of):
            if kind == "lease":
                leases.end(state, state.inventory.leases[name], "expired")
            elif kind == "silence":
                nodes.go_down(state, name)
            else:
                nodes.lose_leases(state, name)

    def _reconfigure(self, command: Configure) -> None:
        state = self.state
        known = self.nodes_in_use()
        moved = command.node_transport != state.node_transport
        for node in state.nodes:
            state.timers[state.node_transport].set(("silence", node), None)
            state.timers[state.node_transport].set(("grace", node), None)
        state.node_transport = command.node_transport
        state.restock(command, list(state.inventory.leases.values()))
        self._follow_configuration()
        for node in sorted(set(self.nodes_in_use()).difference(() if moved else known)):
            nodes.sync(state, node)

    def _follow_configuration(self) -> None:
        state, inventory = self.state, self.state.inventory
        # Through JSON and back, so that it compares equal to one that the journal has held.
        body = msgspec.json.encode(
            Setup(state.config, inventory.plan.tuning, inventory.window_start)
        )
        setup = msgspec.json.decode(body, type=Setup)
        if setup != self._setup:
            self._setup = setup
            change = Change(state.region, state.next_serial(), state.now, None, body.decode())
            state.events.append(change)
        for lease in list(inventory.leases.values()):
            leases.follow_limits(state, lease)
        for node in self.nodes_in_use():
            nodes.await_heartbeat(state, node)
            nodes.await_return(state, node)
