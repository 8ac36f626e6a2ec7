"""One walk over a region's fleet, which adds up what the status and the metrics say of it."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from datetime import datetime

from broker.allocator.inventory import Inventory
from broker.config.vmi_limits import by_service
from broker.journal.history import utc
from broker.monitoring.fleet import NodeView, describe_node
from broker.monitoring.time_slicing import Steps
from broker.pipeline.pipeline import Pipeline
from broker.pipeline.revenue import LEASES_AT_ONCE
from broker.pipeline.totals import Totals

LEASE_STATES = ("working", "starting", "degraded", "at_risk")

Onsets = dict[str, datetime | None]
"""Names, each with the time since when something has been so of it, if that is known."""


@dataclass
class Tally:
    """Of some VMIs."""

    free: int = 0
    leased: int = 0
    offline: int = 0
    in_service: int = 0
    last_loss_at: datetime | None = None

    def by_state(self) -> dict[str, int]:
        return {"free": self.free, "leased": self.leased, "offline": self.offline}

    def add(self, other: "Tally") -> None:
        self.free += other.free
        self.leased += other.leased
        self.offline += other.offline
        self.in_service += other.in_service
        self.last_loss_at = latest([self.last_loss_at, other.last_loss_at])


class Survey:
    def __init__(self, totals: Totals) -> None:
        self.whole = Tally()
        self.services: defaultdict[str, Tally] = defaultdict(Tally)
        self.reserved = 0
        self.leases: Counter[str] = Counter()
        """By the gravest of `LEASE_STATES` that holds for each."""
        self.down: Onsets = {}
        self.off_sale: Onsets = {}
        """The nodes that are draining or cordoned."""
        self.faults: defaultdict[str, Onsets] = defaultdict(dict)
        """By detail, and then by `node/vmi`."""
        self.slow: Onsets = {}
        """The VMIs that are now slower than their holders' deadlines."""
        self.with_twins: list[NodeView] = []
        self._by_reach: defaultdict[tuple[str, ...], Tally] = defaultdict(Tally)
        self._totals = totals

    def walk(self, pipeline: Pipeline, on_node: Callable[[NodeView], object]) -> Steps[None]:
        """It also brings the totals up to date."""
        state, revenue = pipeline.allocator.state, self._totals.revenue
        lease_ids = list(revenue.counted)
        for start in range(0, len(lease_ids), LEASES_AT_ONCE):
            revenue.accrue(state, lease_ids[start : start + LEASES_AT_ONCE])
            yield
        self._totals.settle(state)
        for name in pipeline.allocator.nodes_in_use():
            if name in state.nodes:
                node = describe_node(state, name)
                self._add(node, state.inventory)
                on_node(node)
                yield

    def zones(self) -> dict[str, Tally]:
        """The VMIs in reach of each zone. A node that lists none is in reach of all."""
        zones: defaultdict[str, Tally] = defaultdict(Tally)
        named = set().union(*self._by_reach)
        for reach, tally in self._by_reach.items():
            for zone in reach or named:
                zones[zone].add(tally)
        return dict(sorted(zones.items()))

    def _add(self, node: NodeView, inventory: Inventory) -> None:
        name, lost_at = node.name, self._last_loss_at(node)
        tally = Tally(node.free, node.leased, node.offline, len(node.in_service), lost_at)
        self.whole.add(tally)
        self._by_reach[tuple(node.rtt_ms) if isinstance(node.rtt_ms, dict) else ()].add(tally)
        self._add_services(node, inventory, lost_at)
        self.reserved += len(node.reserved_for)
        if node.state == "down":
            self.down[name] = node.down_at
        else:
            if node.state == "draining" or node.cordoned:
                self.off_sale[name] = lost_at
            for vmi, fault in node.faults.items():
                self.faults[fault.detail][f"{name}/{vmi}"] = fault.since
        if node.twins:
            self.with_twins.append(node)
        for vmi, holder in node.holders.items():
            if holder.at_risk or not holder.degraded:
                working = "starting" if holder.starting else "working"
                self.leases["at_risk" if holder.at_risk else working] += 1
            else:
                self.leases["degraded"] += 1
                since = self._totals.degraded_at.get(inventory.by_node[name][vmi].lease_id)
                self.slow[f"{name}/{vmi}"] = None if since is None else utc(since)

    def _add_services(self, node: NodeView, inventory: Inventory, lost_at: datetime | None) -> None:
        """A service that the plan has, and that a VMI has since left out, is offline there."""
        in_service = set(node.in_service)
        for vmi in inventory.vmis_of(node.name):
            runs = by_service(node.processing_ms.get(vmi.name, {}))
            for service in vmi.by_service_ms:
                tally, sold = self.services[service], vmi.name in in_service and service in runs
                tally.in_service += sold
                if vmi.name in node.holders:
                    tally.leased += 1
                elif sold:
                    tally.free += 1
                else:
                    tally.offline += 1
                if not sold:
                    tally.last_loss_at = latest([tally.last_loss_at, lost_at])

    def _last_loss_at(self, node: NodeView) -> datetime | None:
        if len(node.in_service) == len(node.vmis) and not node.faults:
            return None
        changed_at = self._totals.changed_at.get(node.name)
        seen = None if changed_at is None else utc(changed_at)
        return node.down_at or seen or latest(fault.since for fault in node.faults.values())


def latest(times: Iterable[datetime | None]) -> datetime | None:
    return max(filter(None, times), default=None)
