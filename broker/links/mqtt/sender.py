"""The connection on which a region publishes, and what happens when the server ends it.

MQTT 3.1.1 cannot refuse one message, so a server that will not take it closes the connection, or
never confirms it. The sender then connects again, and sends what was in flight one at a time. A
message is given up when it fails alone three times, while a marker sent between the tries passes.
"""

import asyncio
from collections.abc import Callable
from typing import Any

from broker.links.other_sellers import NAME
from fogwire.errors import LinkError, LinkRefusedError
from fogwire.protocol.topics import Address, name_advice
from fogwire.transport.link import Outgoing
from fogwire.transport.mqtt import error_messages
from fogwire.transport.mqtt.flow_control import SendWindow
from fogwire.transport.mqtt.link import MARKER_START
from fogwire.transport.mqtt.packets import Message
from fogwire.transport.mqtt.paho_session import PahoSession
from fogwire.transport.retry_pacer import RetryPacer
from fogwire.transport.servers import MqttServer

_TRIES = 3
"""A poor network can lose two connections in a row over a harmless message."""
_CONFIRM_S, _SLOWEST_BYTES_PER_S = 4, 20_000
"""A confirmation may take this long, and a large message as long again as on a poor mobile link."""


class Sender:
    def __init__(
        self,
        server: MqttServer,
        client_id: str,
        region: str,
        window: SendWindow,
        on_confirmed: Callable[[list[int]], None],
    ) -> None:
        self.session: PahoSession | None = None
        self.cause: str | None = None
        """Why it has no connection that works, once a try at one has failed."""
        self._server = server
        self._client_id = client_id
        self._trial = Address(region, "decisions", NAME)
        self._window = window
        self._pacer = RetryPacer()
        self._on_confirmed = on_confirmed
        self._ended: asyncio.Future[BaseException]
        self._passed: asyncio.Future[None] | None = None

    async def connect(self) -> PahoSession:
        self._ended = asyncio.Future()
        ended = self._ended
        self.session = session = PahoSession(
            self._server, self._client_id, on_read=self._on_read, on_lost=ended.set_result
        )
        entering: asyncio.Future[Any] = asyncio.ensure_future(session.client.__aenter__())
        try:
            await asyncio.wait([entering, ended], return_when=asyncio.FIRST_COMPLETED)
            error = entering.exception() if entering.done() else ended.result()
        finally:
            entering.cancel()
            self._pacer.tried()
        if error is not None:
            raise error_messages.failed_to_connect(self._server, error, has_will=False)
        return session

    async def keep_sending(self) -> None:
        """Runs until it is cancelled, or raises the server's refusal of a new connection."""
        window, tries, failed_at = self._window, 0, -1
        while True:
            await self._until_it_fails()
            alone = len(window.in_flight) == 1 and window.in_flight[0][1] is not None
            tries = alone + (tries if failed_at == window.confirmed else 0)
            failed_at = window.confirmed
            window.stop()
            session = await self._reconnect()
            if tries >= _TRIES:
                window.refuse(window.unsent[0], self._refusal(window.unsent[0]))
            window.session = session
            self._on_confirmed([])

    async def _until_it_fails(self) -> None:
        # Seconds are counted, not measured, so that a pause of our own is not the server's.
        oldest, seconds = None, 0
        while not self._ended.done():
            await asyncio.wait([self._ended], timeout=1)
            before, oldest = oldest, next(iter(self._window.in_flight), None)
            seconds = seconds + 1 if oldest is before else 0
            if oldest is not None:
                size = len(oldest[1][1]) if oldest[1] else 0
                if seconds >= _CONFIRM_S + size // _SLOWEST_BYTES_PER_S:
                    return

    async def _reconnect(self) -> PahoSession:
        while True:
            if self.session is not None:
                self.session.close()
            self.session = None
            await self._pacer.wait()
            try:
                session = await self.connect()
            except LinkRefusedError:
                raise
            except LinkError as error:
                self.cause = str(error)
                continue
            if await self._passes_a_marker(session):
                self.cause = None
                return session
            topics = self._server.topic(Address(self._trial.region, "decisions", "+"))
            self.cause = (
                f"the MQTT server at {self._server} takes no message on {topics}: "
                "give the service the right to write there"
            )

    async def _passes_a_marker(self, session: PahoSession) -> bool:
        passed: asyncio.Future[Any] = asyncio.Future()
        self._passed = passed
        session.publish(self._window.spell(self._trial), MARKER_START + b'","number":0}')
        await asyncio.wait(
            [passed, self._ended], timeout=_CONFIRM_S, return_when=asyncio.FIRST_COMPLETED
        )
        self._passed = None
        return passed.done()

    def _on_read(self, _: list[Message], confirmed: list[int]) -> None:
        if self._passed is None:
            self._on_confirmed(confirmed)
        elif confirmed and not self._passed.done():
            self._passed.set_result(None)

    def _refusal(self, message: Outgoing) -> str:
        return (
            f"the MQTT server at {self._server} does not take a message of {len(message[1])} bytes "
            f"on {self._server.topic(message[0])}: check its limit on a message's size, and its "
            f"access list{name_advice(message[0])}"
        )
