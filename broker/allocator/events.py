"""What comes out of the allocator. Everything but `Send` and the last two is to be recorded."""

from msgspec import Struct

from broker.allocator.records import (
    Announcement,
    BilledSpan,
    Cancellation,
    Change,
    Decline,
    Estimate,
    Lease,
    NodeRecord,
)
from fogwire.messages import Message
from fogwire.protocol.topics import Address, Transport


class LeaseGranted(Struct, frozen=True, gc=False):
    lease: Lease


class LeaseChanged(Struct, frozen=True, gc=False):
    lease: Lease


class LeaseEnded(Struct, frozen=True, gc=False):
    lease: Lease


class NodeForgotten(Struct, frozen=True):
    """The node's own rows are to be deleted."""

    node: str


class Send(Struct, frozen=True, gc=False):
    """To be published once the events beside it are recorded."""

    transport: Transport
    address: Address
    message: Message


class Shed(Struct, frozen=True):
    """An `allocate` was answered `overloaded`."""


class Ignored(Struct, frozen=True):
    """A message changed nothing, and cannot be answered."""

    reason: str
    sender: str
    code: str | None = None
    """The code of the `error` that it would have got, if it was invalid."""
    cause: str | None = None


Event = (
    LeaseGranted
    | LeaseChanged
    | LeaseEnded
    | BilledSpan
    | Decline
    | Cancellation
    | Change
    | NodeRecord
    | Announcement
    | NodeForgotten
    | Estimate
    | Send
    | Shed
    | Ignored
)
