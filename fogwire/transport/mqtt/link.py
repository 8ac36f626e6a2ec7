"""A link over MQTT 3.1.1, at QoS 1, on one connection."""

import asyncio
import contextlib
import secrets
import time
from collections import deque
from collections.abc import Iterable
from functools import lru_cache
from typing import Any

import aiomqtt

from fogwire.errors import LinkError, LinkRefusedError
from fogwire.protocol.topics import Address, name_advice
from fogwire.transport.link import Delivery, Link, LinkOptions, Outgoing
from fogwire.transport.mqtt import error_messages
from fogwire.transport.mqtt.flow_control import SendWindow
from fogwire.transport.mqtt.packets import Message
from fogwire.transport.mqtt.paho_session import TIMEOUT_S, PahoSession
from fogwire.transport.servers import MqttServer

MARKER_START = b'{"type":"mark","link":"'
"""What a region sends to itself begins so, and is no one else's business."""

_GOODBYE_S = 1
"""A goodbye that fails costs only a last will, so it must not hold up an exit."""


class MqttLink(Link):
    transport = "mqtt"
    _subscribe_timeout_s: float = TIMEOUT_S

    def __init__(self, server: MqttServer, options: LinkOptions) -> None:
        super().__init__(options)
        self._server = server
        self._is_open = False
        self._window = SendWindow(server, self._unsent, self._report_refusal, self._send)
        self._address_of = lru_cache(maxsize=4096)(self._read_topic)
        self._delivered = 0
        self._acknowledged = 0
        """These two count the messages at QoS 1 that our user has been given, and has done."""
        self._withheld: deque[tuple[int, int]] = deque()
        """What our user never sees: the count of deliveries before each, and its packet id."""
        self._will = options.will if server.will else None
        self._session: PahoSession
        self._sessions: list[PahoSession] = []
        """Those that are to be closed with the link."""

    def acknowledge(self, deliveries: Iterable[Delivery]) -> None:
        if self.failure is None:
            self._acknowledge([delivery.receipt for delivery in deliveries if delivery.receipt])
            self._notify()

    def in_flight(self) -> list[Outgoing]:
        return [message for _, message in self._window.in_flight if message is not None]

    async def _open(self) -> None:
        chosen = self._server.client_id or "fogwire*"
        client_id = chosen[:-1] + secrets.token_hex(8) if chosen.endswith("*") else chosen
        self._session = PahoSession(
            self._server, client_id, on_read=self._on_read, on_lost=self._on_lost, will=self._will
        )
        await self._listen()
        self._window.session = self._session

    async def _listen(self) -> None:
        self._sessions.append(self._session)
        try:
            await self._unless_lost(self._session.client.__aenter__())
        except aiomqtt.MqttError as error:
            raise self._explain(error) from None
        if self.options.subscriptions:
            # A session's backlog may come before the SUBACK, and be too much to hold.
            subscribing = self._start(self._subscribe())
            try:
                await self._until(lambda: subscribing.done() or self._full)
            except LinkError:
                if advice := "".join(map(name_advice, self.options.subscriptions)):
                    raise LinkError(
                        f"the MQTT server at {self._server} closed the connection over a "
                        f"subscription{advice}"
                    ) from None
                raise
        if self.failure is not None:
            raise self.failure
        self._is_open = True

    async def _subscribe(self) -> None:
        wanted = [(self._server.topic(address), 1) for address in self.options.subscriptions]
        client = self._session.client
        answers: Any = await client.subscribe(wanted, timeout=self._subscribe_timeout_s)
        for address, answer in zip(self.options.subscriptions, answers, strict=False):
            if answer.value != 1:
                raise LinkRefusedError(
                    f"the MQTT server at {self._server} does not grant a QoS 1 subscription "
                    f"to {self._server.topic(address)}: check its access list, and its limits "
                    f"on a topic's length and levels{name_advice(address)}"
                )

    async def _close(self) -> None:
        self._window.session = None
        try:
            for task in self._tasks:
                task.cancel()
            if self._is_open and self.failure is None:
                with contextlib.suppress(aiomqtt.MqttError, TimeoutError):
                    async with asyncio.timeout(_GOODBYE_S):
                        for session in self._sessions:
                            await session.client.__aexit__(None, None, None)
        finally:
            for session in self._sessions:
                session.close()
            await asyncio.gather(*self._tasks, return_exceptions=True)

    def _send(self) -> None:
        self._window.send()
        if self.confirmed != self._window.confirmed:
            self.confirmed = self._window.confirmed
            self._notify()

    def _resume_reading(self) -> None:
        self._session.resume_reading()

    def _on_read(self, messages: list[Message], confirmed: list[int]) -> None:
        now = self.heard_at = time.monotonic()
        for topic, payload, packet_id, retained in messages:
            address = self._address_of(topic)
            if address is not None and self._is_for_user(address, payload, retained):
                self._delivered += bool(packet_id)
                self._unread_bytes += len(payload)
                self._unread.append(Delivery(address, payload, retained, packet_id, now))
            elif packet_id:
                self._withheld.append((self._delivered, packet_id))
        if self._withheld:
            self._acknowledge([])
        if self._full:
            self._session.pause_reading()
        if confirmed:
            self._on_confirmed(confirmed)
        self._notify()

    def _is_for_user(self, address: Address, payload: bytes, retained: bool) -> bool:
        return not payload.startswith(MARKER_START)

    def _on_lost(self, error: BaseException) -> None:
        self._fail(self._explain(error))

    def _on_confirmed(self, packet_ids: list[int]) -> None:
        self._window.confirm(packet_ids)
        self._send()

    def _acknowledge(self, packet_ids: list[int]) -> None:
        """MQTT wants acknowledgements in order, so those of withheld messages go between."""
        first, withheld = self._acknowledged, self._withheld
        self._acknowledged += len(packet_ids)
        added = 0
        while withheld and withheld[0][0] <= self._acknowledged:
            before, packet_id = withheld.popleft()
            packet_ids.insert(before - first + added, packet_id)
            added += 1
        self._session.acknowledge(packet_ids)

    def _read_topic(self, topic: bytes) -> Address | None:
        """None for another prefix's, to which a persistent session may still be subscribed."""
        prefix, text = f"{self._server.topic_prefix}/", topic.decode(errors="replace")
        if not text.startswith(prefix):
            return None
        # Subscriptions match two or three levels after it; the padding is for the cloud's.
        channel: Any
        region, channel, name, *_ = f"{text.removeprefix(prefix)}//".split("/")
        return Address(region, channel, name)

    def _explain(self, error: BaseException) -> LinkError:
        if isinstance(error, LinkError):
            return error
        if self._is_open:
            return error_messages.lost(self._server, error)
        return error_messages.failed_to_connect(
            self._server, error, has_will=self._will is not None
        )
