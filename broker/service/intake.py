"""From a delivery to the allocator's events. A bad message is answered, and disturbs nothing."""

from broker.allocator.allocator import Allocator
from broker.allocator.commands import FromGateway, FromNode
from broker.allocator.events import Event, Ignored, Send
from fogwire.codec import decode_request, decode_status
from fogwire.link import Delivery
from fogwire.messages import Error
from fogwire.topics import Address, Transport, is_gateway_name


def take_in(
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
    if isinstance(status, Error):
        return [Ignored("bad_status", sender, status.code, status.message)]
    return allocator.handle(FromNode(sender, status), now)
