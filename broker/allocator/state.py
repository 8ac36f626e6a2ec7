"""The state of one region, which its requests, its leases and its nodes all share."""

from msgspec.structs import replace

from broker.allocator.answer_cache import AnswerCache
from broker.allocator.clock_doubts import ClockDoubts
from broker.allocator.commands import Configure
from broker.allocator.events import Event, LeaseChanged, Send
from broker.allocator.inventory import Inventory
from broker.allocator.name_patterns import NamePatterns
from broker.allocator.node_connections import Connections
from broker.allocator.plan_inputs import PlanInputs
from broker.allocator.records import Change, Lease, NodeRecord, Snapshot
from broker.allocator.timers import Timers
from fogwire.messages import Decision, Draining, NodeOrder, Up
from fogwire.protocol.topics import TRANSPORTS, Address, Transport


class State:
    def __init__(
        self,
        configure: Configure,
        plan_inputs: PlanInputs,
        snapshot: Snapshot,
        now: float,
        clock_offset_s: float,
    ) -> None:
        progress = snapshot.progress
        self.region = configure.config.name
        self.plan_inputs = plan_inputs
        self.now = max(now, progress.now)
        """The region's own time, for order and for timers."""
        self.clock_offset_s, self.setback_s = progress.clock_offset_s, progress.setback_s
        away_s = 0.0 if progress.first_served is None else self.now - progress.now
        self.clock_doubts = ClockDoubts(progress.doubted_steps)
        self.clock_doubts.add_absence(away_s, self.now)
        self.follow_clock(clock_offset_s + (self.now - now))
        self.serial = progress.serial
        self.estimate_kept = self.now, self.serial
        """The time and the serial at which the learner's memory was last recorded."""
        self.events: list[Event] = []
        self.nodes = {record.node: record for record in snapshot.nodes}
        self.forgotten_seq = progress.forgotten_seq
        self.greeted: set[str] = set()
        """The nodes that have told this allocator that they are there, and not gone down since."""
        self.heard_at: dict[str, float] = {}
        self.last_heartbeats: dict[str, Up | Draining] = {}
        """Most repeat the one before, and then there is nothing to look at."""
        self.connections: dict[str, Connections] = {}
        self.refusals: dict[str, str] = {}
        """Why the last announcement was refused, for each of the latest few nodes."""
        self.unused_changes: dict[str | None, int] = {}
        """The serials of the changes since the last decision, by node."""
        self.first_served = self.wall if progress.first_served is None else progress.first_served
        self.planned_at = progress.planned_at or self.first_served
        self.timers = {t: Timers(progress.paused_s.get(t, 0.0) + away_s) for t in TRANSPORTS}
        self.answers = AnswerCache()
        for answer in snapshot.declines:
            self.answers.add_decline(answer)
        for answer in snapshot.endings:
            self.answers.add_ending(answer)
        self.node_transport = configure.node_transport
        self._accounts: tuple[tuple[str, str], ...] | None = None
        self.restock(configure, snapshot.leases)

    @property
    def wall(self) -> float:
        """The time for the wire and the books."""
        return self.now - self.clock_offset_s

    def follow_clock(self, clock_offset_s: float) -> None:
        self.clock_doubts.add_step(self.clock_offset_s - clock_offset_s, self.now, self.wall)
        self.setback_s += max(clock_offset_s - self.clock_offset_s, 0.0)
        self.clock_offset_s = clock_offset_s

    def restock(self, configure: Configure, leases: list[Lease]) -> None:
        config = self.config = configure.config
        if (accounts := config.billing.accounts if config.billing else ()) != self._accounts:
            self._accounts = accounts
            self.account_patterns = NamePatterns([pattern for pattern, _ in accounts])
        window_start = self.first_served if config.window_start is None else config.window_start
        supplies = {node: record.supply for node, record in self.nodes.items()}
        self.inventory = Inventory(config, configure.plan, window_start, leases, supplies)
        for node in sorted(self.inventory.fleet.keys() | self.inventory.by_node.keys()):
            self.nodes.setdefault(node, NodeRecord(self.region, node, seq=self.forgotten_seq))

    def next_serial(self) -> int:
        self.serial += 1
        return self.serial

    def reading_s(self, transport: Transport) -> float:
        return self.now - self.timers[transport].paused_s

    def tell_gateway(self, transport: Transport, gateway: str, message: Decision) -> None:
        self.events.append(Send(transport, Address(self.region, "decisions", gateway), message))

    def tell_holder(self, lease: Lease, message: Decision) -> None:
        self.tell_gateway(lease.transport, lease.gateway, message)

    def update_lease(self, lease: Lease) -> Lease:
        self.inventory.update(lease)
        self.events.append(LeaseChanged(lease))
        return lease

    def next_seq(self, node: str) -> int:
        record = self.nodes[node]
        self.set_node(replace(record, seq=record.seq + 1))
        return record.seq + 1

    def tell_node(self, node: str, message: NodeOrder) -> None:
        self.events.append(Send(self.node_transport, Address(self.region, "nodes", node), message))

    def set_node(self, record: NodeRecord) -> None:
        self.nodes[record.node] = record
        self.events.append(record)

    def change_node(self, record: NodeRecord) -> None:
        """As `set_node`, where what the node has for sale may change."""
        before = self.nodes[record.node].supply
        self.set_node(record)
        if record.supply != before:
            self.record_change(record.node, record.supply)
            self.inventory.set_supplies({record.node: record.supply})

    def record_change(self, node: str | None, body: str) -> None:
        """It replaces one that no decision has relied on, so a node that flaps adds no rows."""
        if node not in self.unused_changes:
            self.unused_changes[node] = self.next_serial()
        self.events.append(Change(self.region, self.unused_changes[node], self.wall, node, body))

    def stop_node_timers(self, node: str) -> None:
        for kind in ("silence", "grace", "delays", "forget"):
            self.timers[self.node_transport].set((kind, node), None)
