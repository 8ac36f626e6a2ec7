"""What a region keeps. The journal has a table for each of the first five, with these columns.

A `serial` gives a record its place among all of its region's records. Times are seconds since
the Unix epoch, except those ending in `_s`, which are readings of a transport's `Timers`.
"""

from typing import Any, Literal

from msgspec import Struct

from broker.config.model import RegionConfig
from fogwire.topics import Transport

NodeState = Literal["up", "draining", "down"]
EndReason = Literal["released", "cancelled", "expired", "node_down", "node_released"]

RequestKey = tuple[Transport, str, str]
"""The transport, the gateway and the request id."""


class Lease(Struct, frozen=True, gc=False):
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


class Decline(Struct, frozen=True, gc=False):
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
    """The node's new state; or, with no node, the new `Setup` as JSON."""


class NodeRecord(Struct, frozen=True, gc=False):
    region: str
    node: str
    state: NodeState = "up"
    seq: int = 0
    grace_due_s: float | None = None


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


class Progress(Struct, frozen=True):
    """The few values that change with every batch."""

    serial: int = 0
    now: float = 0.0
    first_served: float | None = None
    paused_s: dict[Transport, float] = {}
    declines_from: int = 0
    """The serial of the oldest decline that is remembered."""
    endings_from: int = 0
    """The same, of ended leases and cancellations."""


class Snapshot(Struct):
    """All that an allocator needs to carry on where another stopped."""

    progress: Progress = Progress()
    setup: Setup | None = None
    leases: list[Lease] = []
    nodes: list[NodeRecord] = []
    declines: list[Answer] = []
    endings: list[Answer] = []
