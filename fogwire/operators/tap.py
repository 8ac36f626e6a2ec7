"""Listening to all that is said in a region."""

import asyncio
from collections.abc import Callable, Iterable

from fogwire.protocol.topics import ANY, Address, Channel, check_name
from fogwire.transport.link import Delivery, LinkOptions
from fogwire.transport.reconnecting_link import ReconnectingLink, server_at
from fogwire.transport.servers import Server


def tap(
    address: str | Server,
    region: str,
    channels: Iterable[Channel],
    on_deliveries: Callable[[list[Delivery]], None],
) -> ReconnectingLink:
    """A connection that only listens, and so takes nothing from anyone."""
    check_name(region, "region")
    wanted = [Address(region, channel, "" if channel == "cloud" else ANY) for channel in channels]
    return ReconnectingLink(
        server_at(address), LinkOptions(subscriptions=wanted), on_deliveries=on_deliveries
    )


async def listen(
    connection: ReconnectingLink, stop: asyncio.Event, timeout_s: float | None
) -> None:
    """Wait for `stop` or the timeout, and raise whatever ends the connection before that."""
    connection.task.add_done_callback(lambda _: stop.set())
    stopped = asyncio.create_task(stop.wait())
    await asyncio.wait([stopped], timeout=timeout_s)
    stopped.cancel()
    connection.check()
