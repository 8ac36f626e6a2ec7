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
ConnectionId = Annotated[
    str, Meta(max_length=64, description="Tells a node's connections apart. Any new text will do.")
]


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


class Quote(_FromClient, frozen=True, kw_only=True, tag="quote"):
    """Ask what `allocate` would give now. Nothing changes."""

    request_id: RequestId
    deadline_ms: DeadlineMs
    max_price: MaxPrice | None = None
    prefer: Prefer = "speed"


class Release(_FromClient, frozen=True, kw_only=True, tag="release"):
    """End a lease. Its gateway or its node may send this."""

    lease_id: LeaseId
    request_id: RequestId | None = None


class Renew(_FromClient, frozen=True, kw_only=True, tag="renew"):
    """Start a lease's time to live afresh."""

    lease_id: LeaseId
    request_id: RequestId | None = None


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


class Declined(Message, frozen=True, kw_only=True, tag="declined"):
    """The request has no VMI. The reason `overloaded` is no decision: ask again, or cancel."""

    request_id: str
    reason: str
    fallback: str | None = None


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


class Assign(Message, frozen=True, kw_only=True, tag="assign"):
    """A VMI of this node is leased."""

    seq: int
    lease_id: str
    vmi: str
    gateway: str
    request_id: str
    deadline_ms: float
    task: Any = None


class Revoke(Message, frozen=True, kw_only=True, tag="revoke"):
    """A lease on this node is over."""

    seq: int
    lease_id: str
    vmi: str
    reason: str


class Sync(Message, frozen=True, kw_only=True, tag="sync"):
    """All that this node should hold now."""

    seq: int
    leases: list[Holding]
    cordoned: bool = False


# From a fog node to the broker.


class AnnouncedVmi(
    Struct, frozen=True, kw_only=True, omit_defaults=True, gc=False, forbid_unknown_fields=True
):
    """A VMI as its node measures it, and where to send its work."""

    processing_ms: DelayMs
    address: Annotated[str, Meta(max_length=256)] | None = None


class Up(_FromClient, frozen=True, kw_only=True, tag="up"):
    """The node takes leases. `vmis` is its whole list; without it, this is a heartbeat."""

    rtt_ms: DelayMs | None = None
    vmis: dict[str, AnnouncedVmi] | None = None
    connection: ConnectionId | None = None


class Draining(_FromClient, frozen=True, kw_only=True, tag="draining"):
    """The node keeps its leases and takes no more. Its fields are those of `up`."""

    rtt_ms: DelayMs | None = None
    vmis: dict[str, AnnouncedVmi] | None = None
    connection: ConnectionId | None = None


class Down(_FromClient, frozen=True, kw_only=True, tag="down"):
    """The node is gone, unless it has named another `connection` since. It suits a last will."""

    connection: ConnectionId | None = None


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


Request = Allocate | Quote | Release | Renew | Cancel | ListLeases
Decision = (
    Granted
    | Quoted
    | Declined
    | Released
    | Renewed
    | Degraded
    | Revoked
    | Cancelled
    | Leases
    | Error
)
NodeOrder = Assign | Revoke | Sync
NodeStatus = Up | Draining | Down | AskSync | Release | Cordon | Uncordon
