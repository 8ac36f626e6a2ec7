"""A region's fleet: what is configured, and what nodes announce in its place."""

import math
from collections.abc import Collection, Mapping

import msgspec

from broker.allocator.fleet.announced_node import AnnouncedNode, Movement, Recorded, readings_of
from broker.allocator.fleet.limits import FleetTotals, check_listing, check_readings
from broker.allocator.fleet.replan_rate_limit import Allowance
from broker.allocator.records import Announcement
from broker.config.model import RegionConfig, Vmi
from broker.config.vmi_limits import (
    by_service,
    parts_of,
    whole_delay_ms,
    with_fleet,
)
from fogwire.messages import DEFAULT_SERVICE, AnnouncedVmi, Delays
from fogwire.protocol.topics import check_name

_SETTLING_BURST, _SETTLING_REFILL_S = 16, 300.0
"""Small changes of delay share the region's own allowance of plans. A steady fleet's are planned
at once, and a noisy fleet's cost under 300 plans a day."""


class Fleet:
    def __init__(self, written: RegionConfig, announcements: list[Announcement]) -> None:
        self.dropped: set[str] = set()
        """The nodes whose announcements have been dropped, and whose records may yet remain."""
        self._nodes: dict[str, AnnouncedNode] = {}
        self._settling = Allowance(_SETTLING_BURST, _SETTLING_REFILL_S)
        self._last_wanted: tuple[tuple[Vmi, ...], Mapping[str, object]] = (), {}
        self.follow(written)
        for announcement in announcements:
            node = announcement.node
            if recorded := msgspec.json.decode(announcement.body, type=Recorded | None):
                listed = self._listed(node, recorded.vmis)
                self._nodes[node] = AnnouncedNode(node, recorded, listed, written.other_delay_ms)
                self._totals.count(node, recorded.rtt_ms, listed)
            else:
                self.dropped.add(node)

    def follow(self, written: RegionConfig) -> None:
        self._written = written
        self.configured: dict[str, dict[str, Vmi]] = {}
        for vmi in written.all_vmis:
            self.configured.setdefault(vmi.node, {})[vmi.name] = vmi
        self._totals = FleetTotals()
        for node in self.configured.keys() - self._nodes.keys() if written.open_fleet else ():
            self._totals.count(node, self.round_trips_ms(node), self._listed(node, None))
        for node, known in self._nodes.items():
            listed = self._listed(node, known.recorded.vmis)
            self._totals.count(node, known.recorded.rtt_ms, listed)
            known.relist(readings_of(known.recorded.rtt_ms, listed), listed, written.other_delay_ms)

    def __contains__(self, node: str) -> bool:
        """Whether the node has announced itself."""
        return node in self._nodes

    def lists_its_vmis(self, node: str) -> bool:
        return node in self._nodes and self._nodes[node].recorded.vmis is not None

    def announced_nodes(self) -> list[str]:
        return list(self._nodes)

    def wanted(self) -> RegionConfig:
        """The configuration, with the fleet that a plan should have now."""
        written = self._written
        if not (written.open_fleet and self._nodes):
            return written
        sold = {node: self.sold(node) for node in (*self.configured, *self._nodes)}
        vmis = (vmi for of_node, _ in sold.values() for vmi in of_node.values())
        zones = {node: table for node, (of_node, table) in sold.items() if table and of_node}
        wanted = with_fleet(written, vmis, zones)
        self._last_wanted = wanted.vmis, sold
        return wanted

    def unchanged_since(self, planned: RegionConfig) -> set[str]:
        """Nodes that are surely as this plan has them, found with no look at their VMIs."""
        vmis, sold = self._last_wanted
        if not vmis or planned.vmis is not vmis:
            return set()
        return {node for node, known in self._nodes.items() if known.sold is sold.get(node)}

    def sold(self, node: str) -> tuple[Mapping[str, Vmi], dict[str, float] | None]:
        """The node's VMIs as a plan should have them, and its round trips if they are by zone."""
        if known := self._nodes.get(node):
            return known.sold
        return self.configured.get(node, {}), self._written.zones.get(node)

    def round_trips_ms(self, node: str) -> Delays:
        """As last read."""
        if known := self._nodes.get(node):
            return known.recorded.rtt_ms
        plain_ms = next((vmi.rtt_ms for vmi in self.configured.get(node, {}).values()), 0.0)
        return self._written.zones.get(node, plain_ms)

    def working(self, node: str) -> dict[str, AnnouncedVmi]:
        """The node's VMIs as last read, but for those that it has left out with a fault."""
        if (known := self._nodes.get(node)) is None:
            return self._listed(node, None)
        if not (faulty := known.recorded.faulty):
            return known.listed
        return {name: vmi for name, vmi in known.listed.items() if name not in faulty}

    def measured_ms(self, node: str) -> dict[str, float]:
        """As last read, what `Vmi.delay_ms` would be for each of the node's VMIs."""
        rtt_ms, other_ms = self.round_trips_ms(node), self._written.other_delay_ms
        slowest_ms = max(rtt_ms.values()) if isinstance(rtt_ms, dict) else rtt_ms
        tables = {name: by_service(vmi.processing_ms) for name, vmi in self.working(node).items()}
        return {
            name: whole_delay_ms(
                slowest_ms, each.get(DEFAULT_SERVICE, min(each.values())), other_ms
            )
            for name, each in tables.items()
        }

    def address_of(self, node: str, name: str) -> str | None:
        known = self._nodes.get(node)
        vmi = (self.configured.get(node, {}) if known is None else known.listed).get(name)
        return None if vmi is None else vmi.address or None

    def announce(
        self,
        node: str,
        rtt_ms: Delays | None,
        vmis: dict[str, AnnouncedVmi] | None,
        faults: Collection[str],
        now_s: float,
    ) -> None:
        """Take a node's word, or raise and change nothing."""
        known, other_ms = self._nodes.get(node), self._written.other_delay_ms
        rtt_ms = self.round_trips_ms(node) if rtt_ms is None else rtt_ms
        faulty = known.recorded.faulty if known else []
        if vmis is None:
            vmis = known.recorded.vmis if known else None
        elif faults or faulty:
            before = known.listed if known else self._listed(node, None)
            faulty = [name for name in faults if name in before and name not in vmis]
            vmis = vmis | {name: before[name] for name in faulty}
        listed = self._listed(node, vmis)
        readings = readings_of(rtt_ms, listed)
        relisted = not (known and known.is_listed_as(readings, listed))
        relisted |= known is not None and faulty != known.recorded.faulty
        if relisted or rtt_ms == {}:
            check_name(node, "node")
            check_listing(self._written, rtt_ms, listed)
        check_readings(self._written, rtt_ms, listed, readings)
        if relisted:
            self._totals.admit(node, rtt_ms, listed)
        recorded = Recorded(rtt_ms, vmis, {}, faulty=faulty)
        if known is None:
            self._nodes[node] = AnnouncedNode(node, recorded, listed, other_ms)
        else:
            known.recorded, known.listed = recorded, listed
            if relisted:
                known.relist(readings, listed, other_ms)
            known.read(readings, now_s)
        self.dropped.discard(node)

    def check_again(self, node: str) -> None:
        """Raise if the node's zones or services are more than the configuration now allows."""
        known = self._nodes[node]
        if not self._written.demand.learn:
            check_listing(self._written, known.recorded.rtt_ms, known.listed)

    def drop(self, node: str) -> None:
        del self._nodes[node]
        self.dropped.add(node)
        self._totals.count(node, self.round_trips_ms(node), self._listed(node, None))

    def review(self, node: str, now_s: float) -> tuple[Movement, bool]:
        """Follow the node's readings. Say how its delays moved, and whether to plan now."""
        movement, plan_now = self._nodes[node].review(now_s)
        self._settling.wanted = not plan_now and (self._settling.wanted or movement == "settling")
        return movement, plan_now or self._settling.grants(now_s)

    def due_s(self, node: str) -> float | None:
        """When to `review` the node again, though it says nothing new."""
        due_s = self._nodes[node].due_s
        return min(due_s or math.inf, self._settling.next_s) if self._settling.wanted else due_s

    def record_of(self, node: str) -> Announcement:
        known = self._nodes.get(node)
        body = msgspec.json.encode(known and known.record()).decode()
        return Announcement(self._written.name, node, body)

    def _listed(self, node: str, vmis: dict[str, AnnouncedVmi] | None) -> dict[str, AnnouncedVmi]:
        if vmis is not None:
            return vmis
        configured, other_ms = self.configured.get(node, {}), self._written.other_delay_ms
        return {name: parts_of(vmi, other_ms) for name, vmi in configured.items()}
