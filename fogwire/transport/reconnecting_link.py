"""A client's connection: a link that is opened again whenever it is lost."""

import asyncio
import contextlib
import dataclasses
import logging
from collections.abc import Callable, Sequence
from typing import Self

from fogwire.errors import LinkError, LinkRefusedError, SettingsError
from fogwire.transport.choose_link import link_to
from fogwire.transport.link import Delivery, Link, LinkOptions, Outgoing
from fogwire.transport.oversize_guard import OversizeGuard
from fogwire.transport.retry_pacer import RetryPacer
from fogwire.transport.servers import MQTT_PORTS, KafkaServer, MqttServer, Server

_LONGEST_GAP_S = 2.0
"""Between tries. A node must be back well within its region's `node_grace`."""
_FLUSH_S = 2.0
"""On exit, for a last release to reach the server. A server that is away must not hold it up."""

_log = logging.getLogger("fogwire")


def server_at(address: str | Server, topic_prefix: str | None = None) -> Server:
    """Read `mqtt://`, `mqtts://`, `ws://`, `wss://` or `kafka://`, and the environment.

    `topic_prefix` overrides that of the environment, or of a server that is given.
    """
    if not isinstance(address, str):
        return dataclasses.replace(address, topic_prefix=topic_prefix or address.topic_prefix)
    scheme = address.strip().partition("://")[0].lower()
    if scheme == "kafka":
        return KafkaServer.from_address(address, topic_prefix=topic_prefix)
    if scheme in MQTT_PORTS:
        return MqttServer.from_url(address, topic_prefix=topic_prefix)
    raise SettingsError(
        "the server's address must start with mqtt://, mqtts://, ws://, wss:// or kafka://"
    )


class ReconnectingLink:
    """Entering raises `LinkError` if the server cannot be reached. After that it reconnects.

    What is published or sent to it between two links is lost, so its user repeats what matters.
    """

    def __init__(
        self,
        server: Server,
        options: LinkOptions | Callable[[], LinkOptions],
        *,
        on_deliveries: Callable[[list[Delivery]], None],
        on_connect: Callable[[], None] = lambda: None,
    ) -> None:
        self.server = server
        self.link: Link | None = None
        self._next_options = options if callable(options) else lambda: options
        self._oversize = OversizeGuard()
        self._on_deliveries = on_deliveries
        self._on_connect = on_connect
        self.task: asyncio.Task[None]
        """Ends only on exit or with an error, such as the server's refusal of a password."""

    async def __aenter__(self) -> Self:
        opened = asyncio.get_running_loop().create_future()
        self.task = asyncio.create_task(self._stay_connected(opened))
        try:
            await asyncio.wait([opened, self.task], return_when=asyncio.FIRST_COMPLETED)
            self.check()
        except BaseException:
            await self.__aexit__()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        try:
            if self.link is not None:
                with contextlib.suppress(LinkError, TimeoutError):
                    async with asyncio.timeout(_FLUSH_S):
                        await self.link.drain()
        finally:
            self.task.cancel()
            await asyncio.gather(self.task, return_exceptions=True)

    def check(self) -> None:
        """Raise whatever ended the connection for good."""
        if self.task.cancelled():
            raise LinkError("the connection is closed")
        if self.task.done():
            self.task.result()

    def publish(self, messages: Sequence[Outgoing]) -> bool:
        """Return whether there was a link to give them to."""
        if self.link is None:
            return False
        self.link.publish([each for each in messages if not self._oversize.holds_back(each)])
        return True

    async def _stay_connected(self, opened: "asyncio.Future[None]") -> None:
        pacer = RetryPacer(_LONGEST_GAP_S)
        while True:
            try:
                async with link_to(self.server, self._next_options()) as self.link:
                    if opened.done():
                        _log.info("connected to %s again", self.server)
                    else:
                        opened.set_result(None)
                    pacer.tried()
                    await self._listen(self.link)
            except LinkError as error:
                if isinstance(error, LinkRefusedError) or not opened.done():
                    raise
                if self.link is None:
                    pacer.tried()
                else:
                    _log.warning("%s; reconnecting", error)
                    if message := self._oversize.link_lost(self.link.in_flight()):
                        cause = f"{self.server} closes the connection over it: check its size limit"
                        self.link.on_refusal(message, cause)
            finally:
                self.link = None
            await pacer.wait()

    async def _listen(self, link: Link) -> None:
        self._on_connect()
        while True:
            deliveries = await link.receive()
            link.acknowledge(deliveries)
            self._on_deliveries([delivery for delivery in deliveries if not delivery.retained])
