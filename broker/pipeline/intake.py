"""From deliveries to the allocator's events. A bad message is answered, and disturbs nothing."""

from broker.allocator.allocator import Allocator
from broker.allocator.commands import Command, FromGateway, FromNode
from broker.allocator.events import Event, Ignored, LeaseGranted, Send, Shed
from broker.allocator.records import Decline
from broker.pipeline.inbox import Arrived
from fogwire.messages import Error, Leases, Sync
from fogwire.protocol.codec import decode_heartbeat, decode_request, decode_status
from fogwire.protocol.topics import Address, Transport, is_gateway_name
from fogwire.transport.link import Delivery

_LISTS = (Leases, Sync)
_DECISIONS = frozenset({Decline, LeaseGranted, Shed})
_MOST_LISTED = 10_000
"""A short `list` or `sync` can have a very long answer, so a batch ends at this many leases."""
_LEAST_WEIGHT = 200
"""A `sync` of few leases can still be long with their tasks."""


class Intake:
    """Gathers the events of one batch."""

    def __init__(self, allocator: Allocator, now: float) -> None:
        self.events: list[Event] = []
        self.received_at: list[float] = []
        """Of each request that got a decision."""
        self._allocator = allocator
        self._now = now
        self._listed = 0

    def follow(self, command: Command) -> None:
        self.events += self._allocator.handle(command, self._now)

    def decide(self, arrived: Arrived) -> Arrived | None:
        """Take deliveries in until the batch is full. Move the rest out of `arrived`."""
        allocator, now, events = self._allocator, self._now, self.events
        transport, deliveries = arrived.link.transport, arrived.deliveries
        for count, delivery in enumerate(deliveries, 1):
            if not (outcome := _take_in(allocator, transport, delivery, arrived.shed, now)):
                continue
            events += outcome
            if type(outcome[0]) in _DECISIONS:
                self.received_at.append(delivery.received_at)
            elif type(last := outcome[-1]) is Send and isinstance(last.message, _LISTS):
                self._listed += max(len(last.message.leases), _LEAST_WEIGHT)
                if self._listed >= _MOST_LISTED:
                    return arrived.split(count)
        return None


def _take_in(
    allocator: Allocator, transport: Transport, delivery: Delivery, shed: bool, now: float
) -> list[Event]:
    address = delivery.address
    sender = address.name
    if delivery.retained:
        return [Ignored("retained", sender)]
    if address.channel == "requests":
        if not is_gateway_name(sender):
            return [Ignored("bad_gateway_name", sender, "invalid_message")]
        request = decode_request(delivery.payload)
        if isinstance(request, Error):
            return [Send(transport, Address(address.region, "decisions", sender), request)]
        return allocator.handle(FromGateway(transport, sender, request, shed), now)
    if address.channel != "status":
        return [Ignored("wrong_topic", sender)]
    if transport != allocator.state.node_transport:
        return [Ignored("wrong_transport", sender)]
    status = decode_status(delivery.payload)
    if not isinstance(status, Error):
        return allocator.handle(FromNode(sender, status), now)
    if isinstance(heartbeat := decode_heartbeat(delivery.payload), Error):
        return [Ignored("bad_status", sender, status.code, status.message)]
    return allocator.handle(FromNode(sender, heartbeat, status.message), now)
