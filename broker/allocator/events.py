"""What comes out of the allocator. Everything but `Send` and the last two is to be recorded."""

from msgspec import Struct

from broker.allocator.records import Cancellation, Change, Decline, Lease, NodeRecord
from fogwire.messages import Message
from fogwire.topics import Address, Transport


class LeaseGranted(Struct, frozen=True, gc=False):
    lease: Lease


class LeaseRetimed(Struct, frozen=True, gc=False):
    lease: Lease


class LeaseEnded(Struct, frozen=True, gc=False):
    lease: Lease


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


Event = (
    LeaseGranted
    | LeaseRetimed
    | LeaseEnded
    | Decline
    | Cancellation
    | Change
    | NodeRecord
    | Send
    | Shed
    | Ignored
)
