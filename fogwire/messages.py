"""Every message on the wire. Reasons and codes are plain strings, since new ones may be added."""

from datetime import datetime
from typing import Annotated, Any, Literal

from msgspec import Meta, Struct

RequestId = Annotated[
    str, Meta(min_length=1, max_length=128, description="Chosen by the gateway, and its own.")
]
LeaseId = Annotated[str, Meta(min_length=1, max_length=128)]
DeadlineMs = Annotated[
    float, Meta(ge=1e-6, le=1e9, description="The longest delay that the application can bear.")
]
DelayMs = Annotated[float, Meta(ge=0, le=1e9)]
MaxPrice = Annotated[float, Meta(ge=0)]
Time = Annotated[datetime, Meta(tz=True)]
Prefer = Literal["speed", "price"]
# In Python `$` also matches before a last line break.
Name = Annotated[str, Meta(pattern=r"^[A-Za-z0-9_-]{1,64}$(?!\n)")]
Delays = DelayMs | dict[str, DelayMs]
"""One delay, or a table of them by zone or by service."""
Avoid = Annotated[
    tuple[Name, ...], Meta(max_length=8, description="Nodes that the request must not get.")
]
ConnectionId = Annotated[
    str, Meta(max_length=64, description="Tells a node's connections apart. Any new text will do.")
]

DEFAULT_SERVICE = "default"
"""In a table of processing times, the key for requests that name no service."""
RELEASE_CAUSES = ("finished", "failed", "evicted")
MAX_DETAIL_CHARACTERS = 200
"""Of a release's `detail` or a VMI's fault. A longer one is cut, so that its news is not lost."""


class Message(Struct, frozen=True, kw_only=True, omit_defaults=True, tag_field="type"):
    """A JSON object whose `type` says what it is."""


class _FromClient(Message, frozen=True, forbid_unknown_fields=True):
    """An unknown key may be another spelling of a known one, so the codec takes a second look."""


# From a gateway to the broker.


class Allocate(_FromClient, frozen=True, kw_only=True, tag="allocate"):
    """Ask for a VMI. A repeat with the same `request_id` gets the first answer again."""

    request_id: RequestId
    deadline_ms: DeadlineMs
    task: Any = None
    max_price: MaxPrice | None = None
    valid_until: Time | None = None
    prefer: Prefer = "speed"
    zone: Name | None = None
    service: Name | None = None
    avoid: Avoid = ()
    again: Annotated[bool, Meta(description="It follows a decline, and is no new demand.")] = False
    explain: Annotated[bool, Meta(description="A decline should say why.")] = False


class Quote(_FromClient, frozen=True, kw_only=True, tag="quote"):
    """Ask what `allocate` would give now. Nothing changes."""

    request_id: RequestId
    deadline_ms: DeadlineMs
    max_price: MaxPrice | None = None
    prefer: Prefer = "speed"
    zone: Name | None = None
    service: Name | None = None
    avoid: Avoid = ()
    explain: bool = False


class Release(_FromClient, frozen=True, kw_only=True, tag="release"):
    """End a lease. Its gateway or its node may send this, and a node may say why."""

    lease_id: LeaseId
    request_id: RequestId | None = None
    cause: Annotated[str, Meta(description="`finished`, `failed` or `evicted`.")] | None = None
    detail: Annotated[str, Meta(description="The first 200 characters are kept.")] | None = None


class Renew(_FromClient, frozen=True, kw_only=True, tag="renew"):
    """Start a lease's time to live afresh. With `zone`, its holder has moved there."""

    lease_id: LeaseId
    request_id: RequestId | None = None
    zone: Name | None = None


class Cancel(_FromClient, frozen=True, kw_only=True, tag="cancel"):
    """Give up an `allocate`: its lease, if any, is released, and none is granted later."""

    request_id: RequestId


class ListLeases(_FromClient, frozen=True, kw_only=True, tag="list"):
    """Ask for the gateway's live grants."""

    request_id: RequestId | None = None


# From the broker to a gateway.


class Granted(Message, frozen=True, kw_only=True, tag="granted"):
    """The request has a VMI, and pays `price`: once, or for each `price_period_s` held."""

    request_id: str
    lease_id: str
    node: str
    vmi: str
    delay_ms: float
    meets_deadline: bool
    price: float
    qoe: float
    decided_at: Time
    expires_at: Time | None = None
    expires_in_s: float | None = None
    address: str | None = None
    currency: str | None = None
    price_period_s: float | None = None
    zone: str | None = None
    service: str | None = None
    starting: Annotated[bool, Meta(description="Its node has not yet sent `ready`.")] = False


class Quoted(Message, frozen=True, kw_only=True, tag="quoted"):
    """What `allocate` would have given."""

    request_id: str
    node: str
    vmi: str
    delay_ms: float
    meets_deadline: bool
    price: float
    qoe: float
    decided_at: Time
    currency: str | None = None
    price_period_s: float | None = None
    zone: str | None = None
    service: str | None = None


class Declined(Message, frozen=True, kw_only=True, tag="declined"):
    """The request has no VMI. The reason `overloaded` is no decision: ask again, or cancel."""

    request_id: str
    reason: str
    fallback: str | None = None
    message: str | None = None
    fastest_ms: float | None = None
    cheapest_price: float | None = None


class Released(Message, frozen=True, kw_only=True, tag="released"):
    """The lease is over."""

    request_id: str | None = None
    lease_id: str


class Renewed(Message, frozen=True, kw_only=True, tag="renewed"):
    """The lease lives on. `degraded_ms` is its VMI's delay, while that is `degraded`."""

    request_id: str | None = None
    lease_id: str
    expires_at: Time | None = None
    expires_in_s: float | None = None
    degraded_ms: float | None = None
    starting: bool = False
    at_risk: Annotated[str, Meta(description="The cause, for as long as it lasts.")] | None = None
    zone: Annotated[str, Meta(description="As the `renew` gave it.")] | None = None


class Ready(Message, frozen=True, kw_only=True, tag="ready"):
    """The lease's worker has started, and takes work."""

    request_id: str | None = None
    lease_id: str


class AtRisk(Message, frozen=True, kw_only=True, tag="at_risk"):
    """Find another VMI. The cause is `draining`, `node_down`, `fault` or `out_of_reach`."""

    request_id: str | None = None
    lease_id: str
    cause: str


class Degraded(Message, frozen=True, kw_only=True, tag="degraded"):
    """The lease's VMI met its deadline and no longer does. The lease lives on."""

    request_id: str | None = None
    lease_id: str
    delay_ms: float


class Revoked(Message, frozen=True, kw_only=True, tag="revoked"):
    """The lease ended without its holder asking."""

    request_id: str | None = None
    lease_id: str
    reason: str
    cause: str | None = None
    detail: str | None = None


class Cancelled(Message, frozen=True, kw_only=True, tag="cancelled"):
    """The request holds nothing, and will be granted nothing."""

    request_id: str


class Leases(Message, frozen=True, kw_only=True, tag="leases"):
    """The gateway's live grants, oldest first."""

    request_id: str | None = None
    leases: list[Granted]


class Error(Message, frozen=True, kw_only=True, tag="error"):
    """The message was not acted on, for the cause that `message` names."""

    request_id: str | None = None
    lease_id: str | None = None
    code: str
    message: str


# From the broker to a fog node.


class Holding(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """A lease, as its node sees it."""

    lease_id: str
    vmi: str
    gateway: str
    request_id: str
    deadline_ms: float
    task: Any = None
    zone: str | None = None
    service: str | None = None


class Assign(Message, frozen=True, kw_only=True, tag="assign"):
    """A VMI of this node is leased."""

    seq: int
    lease_id: str
    vmi: str
    gateway: str
    request_id: str
    deadline_ms: float
    task: Any = None
    zone: str | None = None
    service: str | None = None


class Revoke(Message, frozen=True, kw_only=True, tag="revoke"):
    """A lease on this node is over."""

    seq: int
    lease_id: str
    vmi: str
    reason: str


class Sync(Message, frozen=True, kw_only=True, tag="sync"):
    """All that this node should hold now. It is for `connection`: a twin should hold nothing."""

    seq: int
    leases: list[Holding]
    cordoned: bool = False
    connection: str | None = None
    has_workers: Annotated[bool, Meta(description="As the node last said.")] = False


# From a fog node to the broker.


class AnnouncedVmi(
    Struct, frozen=True, kw_only=True, omit_defaults=True, gc=False, forbid_unknown_fields=True
):
    """A VMI as its node measures it, and where to send its work."""

    processing_ms: Delays
    address: Annotated[str, Meta(max_length=256)] | None = None
    reserved_for: tuple[str, ...] = ()


class _Heartbeat(_FromClient, frozen=True, kw_only=True):
    rtt_ms: Delays | None = None
    vmis: dict[str, AnnouncedVmi] | None = None
    connection: ConnectionId | None = None
    heartbeat_s: Annotated[float, Meta(ge=0.001, le=86_400)] | None = None
    faults: dict[str, str] | None = None
    reports_ready: bool = False
    has_workers: Annotated[bool, Meta(description="Some still run, leased or not.")] = False


class Up(_Heartbeat, frozen=True, kw_only=True, tag="up"):
    """The node takes leases. `vmis` is its whole list; without it, this is a heartbeat."""


class Draining(_Heartbeat, frozen=True, kw_only=True, tag="draining"):
    """The node keeps its leases and takes no more. Its fields are those of `up`."""


class Down(_FromClient, frozen=True, kw_only=True, tag="down"):
    """The node is gone, unless it has named another `connection` since. It suits a last will."""

    connection: ConnectionId | None = None


class ReportReady(_FromClient, frozen=True, kw_only=True, tag="ready"):
    """The lease's worker takes work. A repeat is harmless."""

    lease_id: LeaseId


class Cordon(_FromClient, frozen=True, tag="cordon"):
    """The operator takes the node off sale, whatever it says itself. The answer is a `sync`."""


class Uncordon(_FromClient, frozen=True, tag="uncordon"):
    """The operator lifts a cordon. The answer is a `sync`."""


class AskSync(_FromClient, frozen=True, tag="sync"):
    """The node asks what it should hold."""


# From the broker to the main cloud.


class Forward(Message, frozen=True, kw_only=True, tag="forward"):
    """A request that the region declined."""

    transport: str
    gateway: str
    request_id: str
    deadline_ms: float
    reason: str
    task: Any = None
    zone: str | None = None
    service: str | None = None


Request = Allocate | Quote | Release | Renew | Cancel | ListLeases
Decision = (
    Granted
    | Quoted
    | Declined
    | Released
    | Renewed
    | Degraded
    | Ready
    | AtRisk
    | Revoked
    | Cancelled
    | Leases
    | Error
)
NodeOrder = Assign | Revoke | Sync
NodeStatus = Up | Draining | Down | AskSync | ReportReady | Release | Cordon | Uncordon
