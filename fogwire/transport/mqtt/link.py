"""A link over MQTT 3.1.1, at QoS 1, on one connection."""

import asyncio
import contextlib
import math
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
from fogwire.transport.mqtt import error_messages, marks
from fogwire.transport.mqtt.flow_control import SendWindow
from fogwire.transport.mqtt.packets import Message
from fogwire.transport.mqtt.paho_session import PahoSession
from fogwire.transport.servers import MqttServer

_SUBSCRIBE_S = 10
_ECHO_STEP_S = 0.1
_GOODBYE_S = 1


class MqttLink(Link):
    transport = "mqtt"

    def __init__(self, server: MqttServer, options: LinkOptions) -> None:
        super().__init__(options)
        self._server = server
        self._is_open = False
        self._window = SendWindow(
            server, self._unsent, lambda *said: self.on_refusal(*said), self._send
        )
        self._marks = marks.Marks()
        self._address_of = lru_cache(maxsize=4096)(self._read_topic)
        self._messages = 0
        """All that came. Of those at QoS 1, the next two count what our user gets and has done."""
        self._delivered = 0
        self._acknowledged = 0
        self._most_unacknowledged = 1
        self._withheld: deque[tuple[int, int]] = deque()
        """What our user never sees: the count of deliveries before each, and its packet id."""
        self._tasks: list[asyncio.Task[None]] = []
        self._will = options.will if server.will else None
        self._session = PahoSession(
            server,
            options.session or _client_id(server),
            on_read=self._on_read,
            on_lost=lambda error: self._fail(self._explain(error)),
            lasting=options.session is not None,
            will=self._will,
        )

    def acknowledge(self, deliveries: Iterable[Delivery]) -> None:
        if self.failure is None:
            self._acknowledge([delivery.receipt for delivery in deliveries if delivery.receipt])
            self._notify()

    def in_flight(self) -> list[Outgoing]:
        return [letter for _, letter in self._window.in_flight if letter is not None]

    async def catch_up(self) -> float:
        # The server keeps only so many messages in flight, and queues the rest. Mosquitto refills
        # that window before it answers a ping, so if it sends less than it has been seen to keep
        # in flight, its queue is empty. Other servers need the marks of a lasting link as well.
        longest_s = 0.0
        while True:
            await self._settle()
            acknowledged, asked_at = self._acknowledged, time.monotonic()
            await self._round_trip()
            longest_s = max(longest_s, time.monotonic() - asked_at)
            if self._delivered - acknowledged < self._most_unacknowledged:
                await self._settle()
                return longest_s

    async def echoes(self, timeout_s: float) -> list[Address]:
        """Those of its subscriptions on which the link hears what it publishes."""
        addresses = self.options.subscriptions
        self._send_marks(addresses)
        number = self._marks.sent
        # In steps, so that a pause of our own does not use the time up.
        for _ in range(round(timeout_s / _ECHO_STEP_S)):
            with contextlib.suppress(LinkError, TimeoutError):
                async with asyncio.timeout(_ECHO_STEP_S):
                    await self._until(lambda: not self._marks.missing(addresses, number))
        return [each for each in addresses if not self._marks.missing([each], number)]

    async def _settle(self) -> None:
        delivered = self._delivered
        await self._until(lambda: self._acknowledged >= delivered)

    async def _round_trip(self) -> None:
        self._session.ping()
        ping = self._session.pings
        await self._until(lambda: self._session.pongs >= ping)

    async def _open(self) -> None:
        await self._listen()
        self._window.session = self._session

    async def _listen(self) -> None:
        try:
            await self._unless_lost(self._session.client.__aenter__())
        except aiomqtt.MqttError as error:
            raise self._explain(error) from None
        if self.options.subscriptions:
            # A lasting session's backlog may come before the SUBACK, and be too much to hold.
            self._tasks.append(subscribing := asyncio.create_task(self._subscribe()))
            subscribing.add_done_callback(lambda _: self._notify())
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
        timeout_s = _SUBSCRIBE_S if self.options.session is None else math.inf
        try:
            answers: Any = await self._session.client.subscribe(wanted, timeout=timeout_s)
        except aiomqtt.MqttError as error:
            self._fail(self._explain(error))
            return
        for address, answer in zip(self.options.subscriptions, answers, strict=False):
            if answer.value != 1:
                self._fail(
                    LinkRefusedError(
                        f"the MQTT server at {self._server} does not grant a QoS 1 subscription "
                        f"to {self._server.topic(address)}: check its access list, and its limits "
                        f"on a topic's length and levels{name_advice(address)}"
                    )
                )

    async def _close(self) -> None:
        sessions = self._sessions()
        self._window.session = None
        try:
            for task in self._tasks:
                task.cancel()
            if self._is_open and self.failure is None:
                with contextlib.suppress(aiomqtt.MqttError, TimeoutError):
                    async with asyncio.timeout(_GOODBYE_S):
                        for session in sessions:
                            await session.client.__aexit__(None, None, None)
        finally:
            for session in sessions:
                session.close()
            await asyncio.gather(*self._tasks, return_exceptions=True)

    def _sessions(self) -> list[PahoSession]:
        return [self._session]

    def _send(self) -> None:
        self._window.send()
        if self.confirmed != self._window.confirmed:
            self.confirmed = self._window.confirmed
            self._notify()

    def _send_marks(self, addresses: Iterable[Address]) -> None:
        """They replace any that have not left yet, since a later mark says as much."""
        self._window.marks = deque(self._marks.next(addresses))
        self._send()

    def _resume_reading(self) -> None:
        self._session.resume_reading()

    def _on_read(self, messages: list[Message], confirmed: list[int]) -> None:
        now = self.heard_at = time.monotonic()
        self._messages += len(messages)
        for topic, payload, packet_id, retained in messages:
            address = self._address_of(topic)
            if address is not None and not payload.startswith(marks.START):
                self._delivered += bool(packet_id)
                self._unread_bytes += len(payload)
                self._unread.append(Delivery(address, payload, retained, packet_id, now))
                continue
            if address is not None:
                self._marks.hear(address, payload)
            if packet_id:
                self._withheld.append((self._delivered, packet_id))
        if self._withheld:
            self._acknowledge([])
        unacknowledged = self._delivered - self._acknowledged
        self._most_unacknowledged = max(self._most_unacknowledged, unacknowledged)
        if self._full:
            self._session.pause_reading()
        if confirmed:
            self._on_confirmed(confirmed)
        self._notify()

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
        """None for another prefix's, to which a lasting session may still be subscribed."""
        prefix, text = f"{self._server.topic_prefix}/", topic.decode(errors="replace")
        if not text.startswith(prefix):
            return None
        # Subscriptions match two or three levels after it; the padding is for the cloud's.
        channel: Any
        region, channel, name, *_ = f"{text.removeprefix(prefix)}//".split("/")
        return Address(region, channel, name)

    def _explain(self, error: BaseException) -> LinkError:
        if self._is_open:
            return error_messages.lost(self._server, error)
        return error_messages.failed_to_connect(
            self._server, error, has_will=self._will is not None
        )


def _client_id(server: MqttServer) -> str:
    chosen = server.client_id or "fogwire*"
    return chosen[:-1] + secrets.token_hex(8) if chosen.endswith("*") else chosen
