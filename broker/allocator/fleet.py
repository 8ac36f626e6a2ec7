"""A region's fleet: what is configured, what nodes announce in its place, and the delays to plan.

A VMI's own delay is its node's round trip and its processing time. It is planned with a margin,
so that jitter needs no new plan.
"""

import math
from dataclasses import dataclass, field

import msgspec
from msgspec import Struct

from broker.allocator.records import Announcement
from broker.config.model import MAX_VMIS, RegionConfig, Vmi, fastest_first
from broker.config.vmis import MAX_DELAY_MS, MIN_DELAY_MS, check_vmi, whole_delay_ms
from broker.errors import BadInputError, quoted
from fogwire.messages import AnnouncedVmi
from fogwire.protocol.topics import check_name

MARGIN = 1.05
MOST_OVER = 1.10
"""A planned delay that is further over the measured one is lowered."""
_WIDEST_JITTER = 1.17
"""Readings 5% either side of a mean leave the planned delay this far over the lowest."""
_PATIENCE_S = 30.0
"""A VMI that has outgrown its margin by jitter must stay faster this long to be planned faster."""
_BURST, _REFILL_S = 8, 15.0
"""A node may add or speed up VMIs so many times at once, and then once in so many seconds. One
that flaps is thus planned at its worst, and costs few plans."""


class _Recorded(Struct):
    rtt_ms: float
    vmis: dict[str, AnnouncedVmi] | None
    """None while a configured node has announced only its round trip."""
    planned_ms: dict[str, float]


@dataclass
class _Node:
    recorded: _Recorded
    jittery: set[str] = field(default_factory=set)
    faster: dict[str, tuple[float, float]] = field(default_factory=dict)
    """Since when each VMI has been well under its planned delay, and its highest delay since."""
    refilled_s: float = -math.inf
    """When its allowance of changes will be whole again."""
    due_s: float | None = None
    restored: bool = False
    """Its delays are from the journal, which has no jitter, so they may be under the last read."""
    waiting: bool = False
    """It has VMIs that are new or faster, and no allowance left for them yet."""


class Fleet:
    def __init__(self, written: RegionConfig, announcements: list[Announcement]) -> None:
        self.dropped: set[str] = set()
        """The nodes whose announcements have been dropped, and whose records may yet remain."""
        self._nodes: dict[str, _Node] = {}
        for announcement in announcements:
            if recorded := msgspec.json.decode(announcement.body, type=_Recorded | None):
                self._nodes[announcement.node] = _Node(recorded, restored=recorded.vmis is not None)
            else:
                self.dropped.add(announcement.node)
        self.follow(written)

    def follow(self, written: RegionConfig) -> None:
        self._written = written
        self.configured: dict[str, dict[str, Vmi]] = {}
        for vmi in written.vmis:
            self.configured.setdefault(vmi.node, {})[vmi.name] = vmi

    def __contains__(self, node: str) -> bool:
        """Whether the node has announced itself."""
        return node in self._nodes

    def announced_nodes(self) -> list[str]:
        return list(self._nodes)

    def vmis(self) -> tuple[Vmi, ...]:
        """The fleet that a plan should have now."""
        written = self._written
        if not (written.open_fleet and self._nodes):
            return written.vmis
        announced = [
            Vmi(node, name, self._whole_ms(own_ms))
            for node, known in self._nodes.items()
            for name, own_ms in known.recorded.planned_ms.items()
        ]
        return fastest_first([*announced, *(v for v in written.vmis if v.node not in self._nodes)])

    def measured_ms(self, node: str) -> dict[str, float]:
        """The whole delay of each of the node's VMIs, as last read."""
        return {name: whole_delay_ms(each) for name, each in self.unrounded_ms(node).items()}

    def unrounded_ms(self, node: str) -> dict[str, float]:
        """The same but for rounding, which is too slow to do for each VMI of each heartbeat."""
        if node not in self._nodes:
            return {name: vmi.delay_ms for name, vmi in self.configured.get(node, {}).items()}
        recorded, other_ms = self._nodes[node].recorded, self._written.other_delay_ms
        return {
            name: recorded.rtt_ms + vmi.processing_ms + other_ms
            for name, vmi in self._listed(node, recorded.vmis).items()
        }

    def vmis_of(self, node: str) -> list[str]:
        return list(self._listed(node, self._nodes[node].recorded.vmis))

    def address_of(self, node: str, name: str) -> str | None:
        known = self._nodes.get(node)
        vmis = None if known is None else known.recorded.vmis
        vmi = (self.configured.get(node, {}) if vmis is None else vmis).get(name)
        return None if vmi is None else vmi.address or None

    def announce(
        self, node: str, rtt_ms: float | None, vmis: dict[str, AnnouncedVmi] | None
    ) -> bool:
        """Take a node's word, or raise and change nothing. Say whether more than delays changed."""
        known = self._nodes.get(node)
        last = _Recorded(self._configured_rtt_ms(node), None, {}) if not known else known.recorded
        rtt_ms = last.rtt_ms if rtt_ms is None else rtt_ms
        vmis = last.vmis if vmis is None else vmis
        listed = self._listed(node, vmis)
        relisted = known is None or _addresses(listed) != _addresses(self._listed(node, last.vmis))
        if relisted:
            check_name(node, "node")
            self._check_room(node, len(listed))
        for name, vmi in listed.items():
            try:
                delay_ms = rtt_ms + vmi.processing_ms + self._written.other_delay_ms
                if relisted or not MIN_DELAY_MS <= delay_ms <= MAX_DELAY_MS:
                    check_vmi(name, rtt_ms, vmi, self._written.other_delay_ms)
            except BadInputError as error:
                raise BadInputError(f"VMI {quoted(name)}: {error}") from None
        known = self._nodes.setdefault(node, _Node(last))
        known.recorded = _Recorded(rtt_ms, vmis, last.planned_ms)
        known.restored &= vmis is last.vmis
        self.dropped.discard(node)
        return relisted

    def drop(self, node: str) -> None:
        del self._nodes[node]
        self.dropped.add(node)

    def reconsider(self, node: str, now_s: float) -> bool:
        """Bring the node's planned delays up to its measured ones. Say whether any changed."""
        known = self._nodes[node]
        recorded, planned_ms = known.recorded, known.recorded.planned_ms
        needed: dict[str, float] = {}
        gains: dict[str, float] = {}
        faster, known.faster = known.faster, {}
        for name, vmi in self._listed(node, recorded.vmis).items():
            own_ms = recorded.rtt_ms + vmi.processing_ms
            if (before_ms := planned_ms.get(name)) is None:
                gains[name] = own_ms * MARGIN
                continue
            needed[name] = before_ms if own_ms <= before_ms else own_ms * MARGIN
            if known.restored:
                continue
            if before_ms < own_ms <= before_ms * _WIDEST_JITTER:
                known.jittery.add(name)
            elif before_ms > own_ms * (_WIDEST_JITTER if name in known.jittery else MOST_OVER):
                gains[name] = own_ms * MARGIN
            elif before_ms > own_ms * MOST_OVER:
                since_s, highest_ms = faster.get(name, (now_s, own_ms))
                known.faster[name] = since_s, max(highest_ms, own_ms)
                if now_s >= since_s + _PATIENCE_S:
                    gains[name] = known.faster.pop(name)[1] * MARGIN
        known.jittery &= needed.keys()
        dues_s = [since_s + _PATIENCE_S for since_s, _ in known.faster.values()]
        allowed_s = known.refilled_s - (_BURST - 1) * _REFILL_S
        known.waiting = bool(gains) and now_s < allowed_s
        if known.waiting:
            dues_s.append(allowed_s)
        elif gains:
            known.refilled_s = max(known.refilled_s, now_s) + _REFILL_S
            needed |= gains
        known.due_s = min(dues_s, default=None)
        recorded.planned_ms = needed
        return needed != planned_ms

    def due_s(self, node: str) -> float | None:
        """When to `reconsider` the node again, though it says nothing new."""
        return self._nodes[node].due_s

    def is_waiting(self, node: str) -> bool:
        return self._nodes[node].waiting

    def record_of(self, node: str) -> Announcement:
        known = self._nodes.get(node)
        body = msgspec.json.encode(known and known.recorded).decode()
        return Announcement(self._written.name, node, body)

    def _whole_ms(self, own_ms: float) -> float:
        """Kept within the limits, which a margin or a new `other_delay_ms` could take it past."""
        whole_ms = whole_delay_ms(own_ms, self._written.other_delay_ms)
        return min(max(whole_ms, MIN_DELAY_MS), MAX_DELAY_MS)

    def _listed(self, node: str, vmis: dict[str, AnnouncedVmi] | None) -> dict[str, AnnouncedVmi]:
        if vmis is not None:
            return vmis
        other_ms = self._written.other_delay_ms
        return {
            name: AnnouncedVmi(
                processing_ms=max(vmi.delay_ms - vmi.rtt_ms - other_ms, 0.0), address=vmi.address
            )
            for name, vmi in self.configured.get(node, {}).items()
        }

    def _configured_rtt_ms(self, node: str) -> float:
        return next((vmi.rtt_ms for vmi in self.configured.get(node, {}).values()), 0.0)

    def _check_room(self, node: str, count: int) -> None:
        sizes = {name: len(vmis) for name, vmis in self.configured.items()}
        for name, known in self._nodes.items():
            if known.recorded.vmis is not None:
                sizes[name] = len(known.recorded.vmis)
        before = sizes.pop(node, 0)
        if count > before and (total := count + sum(sizes.values())) > MAX_VMIS:
            raise BadInputError(f"the region would have {total:,} VMIs; the limit is {MAX_VMIS:,}")


def _addresses(vmis: dict[str, AnnouncedVmi]) -> dict[str, str | None]:
    return {name: vmi.address for name, vmi in vmis.items()}
