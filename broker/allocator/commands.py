"""What the allocator can be told."""

from msgspec import Struct

from broker.config.model import RegionConfig
from fogwire.messages import NodeStatus, Request
from fogwire.protocol.topics import Transport
from policy.price_plan import PricePlan


class FromGateway(Struct, frozen=True, gc=False):
    transport: Transport
    gateway: str
    message: Request
    shed: bool = False
    """Too much is waiting: what would need a new decision is answered `overloaded`."""


class FromNode(Struct, frozen=True):
    node: str
    message: NodeStatus
    fault: str | None = None
    """Why the announcement that came with this heartbeat could not be read."""


class Reload(Struct, frozen=True):
    """The configuration's file has changed. Its rules take effect with the `Configure` after it."""

    written: RegionConfig


class Configure(Struct, frozen=True):
    """A plan takes effect. `config` is what `PlanInputs.wanted` gave. No VMIs need no plan."""

    config: RegionConfig
    plan: PricePlan | None
    node_transport: Transport = "mqtt"


class ReviewDemand(Struct, frozen=True):
    """Let the learner look at what it has heard."""

    last: bool = False
    """The allocator is about to stop, so all that it has learnt is to be recorded."""
    recorded: bool = True
    """False in a simulation, which has no journal, and would spend most of its time on this."""


class Pause(Struct, frozen=True):
    """The region could not hear this transport for so long, so its timers stood still.

    It must come before any other command that bears the time at which the outage ended.
    """

    transport: Transport
    seconds: float


class Expire(Struct, frozen=True):
    """All that was sent on this transport before `as_of` is read, so its timers may fire."""

    transport: Transport
    as_of: float


class ClockStep(Struct, frozen=True):
    """The wall clock has stepped, and the region's time is now this far ahead of it."""

    clock_offset_s: float


class Undeliverable(Struct, frozen=True):
    """The server will never take this lease's `assign`, so its node cannot serve it."""

    lease_id: str
    cause: str


class Resync(Struct, frozen=True):
    """Nodes may have missed messages: tell each what it should hold."""


Command = (
    FromGateway
    | FromNode
    | Reload
    | Configure
    | ReviewDemand
    | Pause
    | Expire
    | ClockStep
    | Resync
    | Undeliverable
)
