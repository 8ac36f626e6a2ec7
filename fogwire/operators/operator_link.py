"""An operator's connection to one node's topics. It never says `up`, and has no last will."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable
from typing import Self

from fogwire.messages import NodeStatus
from fogwire.nodes.holdings import Holdings
from fogwire.protocol.codec import decode_order, encode
from fogwire.protocol.topics import Address, check_name
from fogwire.transport.link import Delivery, LinkOptions
from fogwire.transport.reconnecting_link import ReconnectingLink, server_at
from fogwire.transport.servers import Server

_RETRY_S = 1.0


class OperatorLink:
    def __init__(self, server: str | Server, region: str, node: str, timeout_s: float) -> None:
        self.holdings = Holdings()
        """What the node has been told to hold."""
        self._status = Address(check_name(region, "region"), "status", check_name(node, "node"))
        self._timeout_s = timeout_s
        self._heard = asyncio.Event()
        options = LinkOptions(
            subscriptions=[Address(region, "nodes", node)], destinations=[self._status]
        )
        self._connection = ReconnectingLink(
            server_at(server), options, on_deliveries=self._hear, on_connect=self._on_connect
        )

    async def __aenter__(self) -> Self:
        await self._connection.__aenter__()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._connection.__aexit__()

    async def say_until(self, done: Callable[[], bool], *said: NodeStatus) -> None:
        """Repeat messages until the holdings are known, and `done`. Raises `TimeoutError`."""
        async with self._patience():
            while self.holdings.wants_sync or not done():
                self._connection.publish([(self._status, encode(each)) for each in said])
                await self.wait(lambda: not self.holdings.wants_sync and done(), _RETRY_S)

    async def wait(self, done: Callable[[], bool], timeout_s: float) -> None:
        """Listen until `done`, or for this long."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(timeout_s):
                while not done():
                    self._heard.clear()
                    await self._heard.wait()
        self._connection.check()

    @contextlib.asynccontextmanager
    async def _patience(self) -> AsyncIterator[None]:
        try:
            async with asyncio.timeout(self._timeout_s):
                yield
        except TimeoutError:
            status = self._status
            raise TimeoutError(
                f"no answer for node {status.name} of region {status.region} in "
                f"{self._timeout_s:g} s: check both names, and that the region has its nodes on "
                f"this transport; {self._connection.server.silence_advice(status)}"
            ) from None

    def _on_connect(self) -> None:
        self.holdings.wants_sync = True

    def _hear(self, deliveries: list[Delivery]) -> None:
        for delivery in deliveries:
            if (order := decode_order(delivery.payload)) is not None:
                self.holdings.follow(order)
        self._heard.set()
