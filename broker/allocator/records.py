"""What a region keeps. Each record with a `region` has a table in the journal, with its columns.

A `serial` gives a record its place among all of its region's records. Times are seconds since
the Unix epoch by the wall clock, except `began_s` and those ending in `due_s`, which are readings
of a transport's `Timers`.
"""

from typing import Any, Literal

import msgspec
from msgspec import Struct, field

from broker.allocator.recorded_supply import Slowed, Supply
from broker.config.model import RegionConfig
from fogwire.messages import Prefer
from fogwire.protocol.topics import Transport

NodeState = Literal["up", "draining", "down"]
EndReason = Literal[
    "released", "cancelled", "expired", "node_down", "node_released", "undeliverable"
]

FORGOTTEN = "forgotten"
"""The last `Change` of a node whose record has been deleted."""
_SILENT_BEATS = 3.2
"""Three missed beats, and a little for the third to be late rather than missed."""
_LEAST_SILENCE_S = 0.75
"""A busy machine can hold a process up for this long, however often it means to beat."""

RequestKey = tuple[Transport, str, str]
"""The transport, the gateway and the request id."""


class Lease(Struct, frozen=True, gc=False, omit_defaults=True):
    region: str
    serial: int
    transport: Transport
    gateway: str
    request_id: str
    deadline_ms: float
    max_price: float | None
    valid_until: float | None
    task_digest: int
    task: str | None
    """As JSON. It is dropped when the lease ends."""
    lease_id: str
    node: str
    vmi: str
    delay_ms: float
    price: float
    qoe: float
    granted_at: float
    first_expires_at: float | None
    began_s: float
    due_s: float | None
    ended_at: float | None = None
    end_reason: EndReason | None = None
    end_serial: int | None = None
    prefer: Prefer = "speed"
    address: str | None = None
    degraded: bool = False
    """Its holder has been told that its VMI no longer meets its deadline."""
    currency: str | None = None
    account: str | None = None
    """With None, the gateway is its own account."""
    period_s: float | None = None
    """The price is a rate for this much time held. With None, it is charged once."""
    minimum_s: float | None = None
    last_expires_at: float | None = None
    """What its holder was last told, by the lease's clock. It is kept only for a rate."""
    lead_s: float | None = None
    """How far the region's time is ahead of the lease's own clock, which `charges` explains."""
    billed_until: float | None = None
    """Set when it ends, by the lease's clock."""
    zone: str | None = None
    service: str | None = None
    avoid: str | None = None
    """The nodes that it asked not to get, with spaces between."""
    moved_to: str | None = None
    """The zone that its holder last moved to."""
    awaits_ready: bool = False
    """Its node reported readiness when it was granted. This never changes."""
    ready_at: float | None = None
    at_risk: str | None = None
    end_cause: str | None = None
    end_detail: str | None = None
    booked_at: float | None = None
    """Its grant by its own clock, if that differs. The next two are by that clock too."""
    billed_from: float | None = None
    """When it became ready, or its VMI last recovered."""
    broken_at: float | None = None
    """Since when its VMI has been known not to work. It is kept only for a rate."""
    earlier_us: int = 0
    """The time that it was billed for before `billed_from`."""

    @property
    def starting(self) -> bool:
        """On an ended lease, it means that the lease never became ready."""
        return self.awaits_ready and self.ready_at is None


class BilledSpan(Struct, frozen=True, gc=False):
    """A time that a lease is billed for, after which its VMI broke and recovered."""

    region: str
    serial: int
    """The lease's."""
    from_us: int
    until_us: int


class Decline(Struct, frozen=True, gc=False, omit_defaults=True):
    region: str
    serial: int
    transport: Transport
    gateway: str
    request_id: str
    deadline_ms: float
    max_price: float | None
    valid_until: float | None
    task_digest: int
    reason: str
    fallback: str | None
    at: float
    prefer: Prefer = "speed"
    zone: str | None = None
    service: str | None = None
    avoid: str | None = None

    def as_answer(self) -> "Answer":
        return Answer(
            self.serial,
            self.transport,
            self.gateway,
            self.request_id,
            self.reason,
            self.deadline_ms,
            self.max_price,
            self.task_digest,
            None,
            self.fallback,
            self.prefer,
        )


class Cancellation(Struct, frozen=True, gc=False):
    """A request that was given up while it had no lease, and must never get one."""

    region: str
    serial: int
    transport: Transport
    gateway: str
    request_id: str
    at: float


class Change(Struct, frozen=True):
    """Something other than a lease that later decisions depend on."""

    region: str
    serial: int
    at: float
    node: str | None
    body: str
    """What the node now has for sale, as `NodeRecord.supply` has it; or, with no node, the new
    `Setup` as JSON."""


class Fault(Struct, frozen=True):
    detail: str
    since: float


class NodeRecord(Struct, frozen=True, gc=False):
    region: str
    node: str
    state: NodeState = "up"
    seq: int = 0
    grace_due_s: float | None = None
    cordoned: bool = False
    down_at: float | None = None
    connection: str | None = None
    """The one that the node last named. A `down` from any other is an old last will."""
    withdrawn: str | None = None
    """As a JSON list, its VMIs that are in the plan and off sale: gone, changed or faulty."""
    heartbeat_s: float | None = None
    reports_ready: bool = False
    faults: str | None = None
    """As JSON, a `Fault` for each of its VMIs that has one."""
    slowed: str | None = None
    """As JSON, the delays at which it is sold until a plan has them."""

    @property
    def fault_by_vmi(self) -> dict[str, Fault]:
        return msgspec.json.decode(self.faults, type=dict[str, Fault]) if self.faults else {}

    def timeout_s(self, config: RegionConfig) -> float | None:
        """How long a silence takes the node down, if any does."""
        if config.node_timeout_s is None and self.heartbeat_s is not None:
            return max(_SILENT_BEATS * self.heartbeat_s, _LEAST_SILENCE_S)
        return config.node_timeout_s

    @property
    def supply(self) -> str:
        """What it has for sale, as `read_supply` reads it."""
        if self.state != "up":
            return self.state
        if self.cordoned:
            return "cordoned"
        if not (self.withdrawn or self.faults or self.slowed):
            return "up"
        return Supply(
            withdrawn=msgspec.json.decode(self.withdrawn or "[]"),
            faults={vmi: fault.detail for vmi, fault in self.fault_by_vmi.items()},
            slowed=msgspec.json.decode(self.slowed or "{}", type=Slowed),
        ).as_text()


class Announcement(Struct, frozen=True, gc=False):
    """The VMIs that a node has announced. Jitter within the margin is not recorded."""

    region: str
    node: str
    body: str
    """As `Fleet.record_of` gives it."""


class Estimate(Struct, frozen=True):
    """What a region has learnt of its demand."""

    region: str
    body: str
    """As `Learner.memory` gives it."""


class Setup(Struct, frozen=True):
    """A configuration as it took effect, with all that was derived from it."""

    config: RegionConfig
    tuning: dict[str, Any]
    window_start: float


class Answer(Struct, frozen=True, gc=False):
    """What is remembered of a request that holds no lease: enough to answer a repeat."""

    serial: int
    transport: Transport
    gateway: str
    request_id: str
    reason: str
    """Why it was declined, or how it ended."""
    deadline_ms: float | None = None
    max_price: float | None = None
    task_digest: int = 0
    lease_id: str | None = None
    fallback: str | None = None
    prefer: Prefer = "speed"
    cause: str | None = None
    detail: str | None = None


class DoubtedStep(Struct, frozen=True, array_like=True):
    """A recent step of the wall clock, as `ClockDoubts` keeps it."""

    forward_s: float
    believed_at: float
    """In the region's time."""
    closed_until: float
    """For a step back, the time up to which bills may have been final."""


class Progress(Struct, frozen=True):
    """The few values that change with every batch."""

    serial: int = 0
    now: float = 0.0
    """The region's own time, which never steps."""
    first_served: float | None = None
    paused_s: dict[Transport, float] = {}
    declines_from: int = 0
    """The serial of the oldest decline that is remembered."""
    endings_from: int = 0
    """The same, of ended leases and cancellations."""
    clock_offset_s: float = field(default=0.0, name="lead_s")
    """How far `now` is ahead of the wall clock. It is negative if `now` is behind."""
    forgotten_seq: int = 0
    """The highest `seq` of a forgotten node. One that returns carries on from here."""
    planned_at: float | None = None
    """When the plan last changed."""
    setback_s: float = 0.0
    """All the wall clock's steps back, added up. No time in the books is further out of order."""
    doubted_steps: list[DoubtedStep] = []

    @property
    def wall(self) -> float:
        return self.now - self.clock_offset_s


class Snapshot(Struct):
    """All that an allocator needs to carry on where another stopped."""

    progress: Progress = Progress()
    setup: Setup | None = None
    leases: list[Lease] = []
    nodes: list[NodeRecord] = []
    declines: list[Answer] = []
    endings: list[Answer] = []
    announcements: list[Announcement] = []
    estimate: Estimate | None = None
