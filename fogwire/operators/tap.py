"""Listening to all that is said in a region."""

import asyncio
from collections.abc import Callable, Iterable

from fogwire.connection import Connection, server_at
from fogwire.link import Delivery, Terms
from fogwire.servers import Server
from fogwire.topics import ANY, Address, Channel, check_name


def tap(
    address: str | Server,
    region: str,
    channels: Iterable[Channel],
    on_deliveries: Callable[[list[Delivery]], None],
) -> Connection:
    """A connection that only listens, and so takes nothing from anyone."""
    check_name(region, "region")
    wanted = [Address(region, channel, "" if channel == "cloud" else ANY) for channel in channels]
    return Connection(server_at(address), Terms(subscriptions=wanted), on_deliveries=on_deliveries)


async def listen(connection: Connection, stop: asyncio.Event, timeout_s: float | None) -> None:
    """Wait for `stop` or the timeout, and raise whatever ends the connection before that."""
    connection.task.add_done_callback(lambda _: stop.set())
    stopped = asyncio.create_task(stop.wait())
    await asyncio.wait([stopped], timeout=timeout_s)
    stopped.cancel()
    connection.check()
