"""The state of one region, which its requests, its leases and its nodes all share."""

from msgspec.structs import replace

from broker.allocator.answers import Answers
from broker.allocator.commands import Configure
from broker.allocator.events import Event, Send
from broker.allocator.inventory import Inventory
from broker.allocator.records import Lease, NodeRecord, Snapshot
from broker.allocator.timers import Timers
from fogwire.messages import Decision, NodeOrder
from fogwire.topics import TRANSPORTS, Address, Transport


class State:
    def __init__(self, configure: Configure, snapshot: Snapshot, now: float) -> None:
        progress = snapshot.progress
        self.region = configure.config.name
        self.now = max(now, progress.now)
        self.lead_s = 0.0
        self.serial = progress.serial
        self.events: list[Event] = []
        self.nodes = {record.node: record for record in snapshot.nodes}
        self.announced: set[str] = set()
        """The nodes that have told this allocator that they are there, and not gone down since."""
        self.first_served = self.now if progress.first_served is None else progress.first_served
        away_s = 0.0 if progress.first_served is None else self.now - progress.now
        self.timers = {t: Timers(progress.paused_s.get(t, 0.0) + away_s) for t in TRANSPORTS}
        self.answers = Answers()
        for answer in snapshot.declines:
            self.answers.add_decline(answer)
        for answer in snapshot.endings:
            self.answers.add_ending(answer)
        self.node_transport = configure.node_transport
        self.restock(configure, snapshot.leases)

    def restock(self, configure: Configure, leases: list[Lease]) -> None:
        config = self.config = configure.config
        window_start = self.first_served if config.window_start is None else config.window_start
        offline = [node for node, record in self.nodes.items() if record.state != "up"]
        self.inventory = Inventory(config, configure.plan, window_start, leases, offline)
        for node in self.inventory.fleet.keys() | self.inventory.by_node.keys():
            self.nodes.setdefault(node, NodeRecord(self.region, node))

    def next_serial(self) -> int:
        self.serial += 1
        return self.serial

    def reading_s(self, transport: Transport) -> float:
        return self.now - self.timers[transport].paused_s

    def tell_gateway(self, transport: Transport, gateway: str, message: Decision) -> None:
        self.events.append(Send(transport, Address(self.region, "decisions", gateway), message))

    def next_seq(self, node: str) -> int:
        record = self.nodes[node]
        self.set_node(replace(record, seq=record.seq + 1))
        return record.seq + 1

    def tell_node(self, node: str, message: NodeOrder) -> None:
        self.events.append(Send(self.node_transport, Address(self.region, "nodes", node), message))

    def set_node(self, record: NodeRecord) -> None:
        self.nodes[record.node] = record
        self.events.append(record)
