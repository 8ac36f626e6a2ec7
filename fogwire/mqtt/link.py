"""A link over MQTT 3.1.1, at QoS 1."""

import asyncio
import contextlib
import secrets
import ssl
import time
from collections import deque
from collections.abc import Callable, Iterable
from functools import lru_cache
from hashlib import blake2b
from typing import Any

import aiomqtt
from aiomqtt.exceptions import MqttConnectError
from paho.mqtt.client import MQTTMessage

from fogwire.errors import LinkError, LinkRefusedError
from fogwire.link import Delivery, Link, Terms
from fogwire.mqtt.session import Session
from fogwire.servers import MqttServer
from fogwire.topics import Address

_KEEPALIVE_S = 10
_TIMEOUT_S = 10
_GOODBYE_S = 1
_WINDOW = 10_000
"""Messages in flight. It keeps a packet id from coming round again (at 65,535) while in use."""


class MqttLink(Link):
    transport = "mqtt"

    def __init__(self, server: MqttServer, terms: Terms) -> None:
        super().__init__(terms)
        self._server = server
        self._is_open = False
        self._in_flight: deque[int] = deque()
        self._confirmed_early: set[int] = set()
        self._delivered = 0
        self._acknowledged = 0
        self._most_unacknowledged = 1
        name = terms.session or f"fogwire{secrets.token_hex(8)}"
        self._session = self._sender = self._new_session(name, self._on_read)
        if terms.session is not None:
            # A lasting listener can have a long backlog. On the same connection, the server's
            # confirmations would come behind it, and never if reading waits for them.
            name = "fog" + blake2b(name.encode(), digest_size=10).hexdigest()
            self._sender = self._new_session(name, self._carry_on, sends_only=True)
        self._sessions = list(dict.fromkeys((self._sender, self._session)))

    def acknowledge(self, deliveries: Iterable[Delivery]) -> None:
        if self.failure is None:
            for delivery in deliveries:
                if delivery.receipt:
                    self._session.acknowledge(delivery.receipt)
                    self._acknowledged += 1
            self._notify()

    async def catch_up(self) -> float:
        # The server keeps only so many messages in flight, and queues the rest. Once we have
        # acknowledged all that we hold, it refills that window before it answers a ping. If it
        # sends less than it has been seen to keep in flight, its queue is empty.
        longest_s = 0.0
        while True:
            await self._settle()
            acknowledged, asked_at = self._acknowledged, time.monotonic()
            await self._round_trip()
            longest_s = max(longest_s, time.monotonic() - asked_at)
            if self._delivered - acknowledged < self._most_unacknowledged:
                await self._settle()
                return longest_s

    def _new_session(
        self, name: str, on_read: Callable[[], None], *, sends_only: bool = False
    ) -> Session:
        server, will = self._server, None if sends_only else self.terms.will
        client = aiomqtt.Client(
            server.host,
            server.port,
            username=server.username,
            password=server.password,
            tls_context=server.tls,
            identifier=name,
            clean_session=name != self.terms.session,
            will=will and aiomqtt.Will(server.topic(will[0]), will[1], qos=1),
            keepalive=_KEEPALIVE_S,
            timeout=_TIMEOUT_S,
            max_inflight_messages=0,
        )
        return Session(
            client,
            on_message=self._on_message,
            on_confirmed=self._on_confirmed,
            on_read=on_read,
            on_lost=lambda error: self._fail(self._explain(error)),
        )

    async def _settle(self) -> None:
        delivered = self._delivered
        await self._until(lambda: self._acknowledged >= delivered)

    async def _round_trip(self) -> None:
        self._session.ping()
        ping = self._session.pings
        await self._until(lambda: self._session.pongs >= ping)

    async def _open(self) -> None:
        topics = [self._server.topic(address) for address in self.terms.subscriptions]
        try:
            for session in self._sessions:
                await self._unless_lost(session.client.__aenter__())
            if topics:
                await self._subscribe(topics)
        except aiomqtt.MqttError as error:
            # aiomqtt hides the socket's own error, which says more.
            cause = error.__context__ if isinstance(error.__context__, OSError) else error
            raise self._explain(cause) from None
        self._is_open = True

    async def _subscribe(self, topics: list[str]) -> None:
        # A lasting session's backlog comes before the SUBACK, so reading cannot pause yet.
        wanted = [(topic, 1) for topic in topics]
        answers: Any = await self._unless_lost(self._session.client.subscribe(wanted))
        for topic, answer in zip(topics, answers, strict=True):
            if answer.value != 1:
                raise LinkRefusedError(
                    f"the MQTT server at {self._server} does not grant a QoS 1 subscription to "
                    f"{topic}: check its access list"
                )

    async def _close(self) -> None:
        try:
            if self._is_open and self.failure is None:
                with contextlib.suppress(aiomqtt.MqttError, TimeoutError):
                    async with asyncio.timeout(_GOODBYE_S):
                        for session in self._sessions:
                            await session.client.__aexit__(None, None, None)
        finally:
            for session in self._sessions:
                session.close()

    def _send(self) -> None:
        unsent, in_flight = self._unsent, self._in_flight
        while unsent and len(in_flight) < _WINDOW:
            address, payload = unsent.popleft()
            in_flight.append(self._sender.publish(self._server.topic(address), payload))

    def _resume_reading(self) -> None:
        self._session.resume_reading()

    def _on_message(self, message: MQTTMessage) -> None:
        address = _address_of(message.topic.removeprefix(self._server.topic_prefix))
        receipt = message.mid if message.qos else 0
        self._delivered += bool(receipt)
        payload = bytes(message.payload)
        self._unread_bytes += len(payload)
        self._unread.append(Delivery(address, payload, message.retain, receipt, message.timestamp))

    def _on_confirmed(self, packet_id: int) -> None:
        self._confirmed_early.add(packet_id)
        while self._in_flight and self._in_flight[0] in self._confirmed_early:
            self._confirmed_early.remove(self._in_flight.popleft())
            self.confirmed += 1

    def _on_read(self) -> None:
        self.heard_at = time.monotonic()
        unacknowledged = self._delivered - self._acknowledged
        self._most_unacknowledged = max(self._most_unacknowledged, unacknowledged)
        if self._is_open and self._full:
            self._session.pause_reading()
        self._carry_on()

    def _carry_on(self) -> None:
        self._send()
        self._notify()

    def _explain(self, error: BaseException) -> LinkError:
        server = f"the MQTT server at {self._server}"
        if isinstance(error, ssl.SSLCertVerificationError):
            return LinkRefusedError(
                f"the certificate of {server} is not trusted ({error.verify_message}): "
                "check the host's name and FOGBROKER_MQTT_CA_FILE"
            )
        if isinstance(error, ssl.SSLError) and not self._is_open and "EOF" not in str(error):
            return LinkRefusedError(
                f"TLS with {server} failed ({error.reason}): check that the port speaks TLS, "
                "and FOGBROKER_MQTT_CERT_FILE if it wants a client certificate"
            )
        if isinstance(error, MqttConnectError) and error.rc != "Server unavailable":
            return LinkRefusedError(
                f"{server} refused the connection ({error.rc}): "
                "check FOGBROKER_MQTT_USERNAME and FOGBROKER_MQTT_PASSWORD"
            )
        hung_up = isinstance(error, EOFError | ConnectionResetError | ssl.SSLError)
        if self._is_open:
            return LinkError(f"lost {server}: {'it closed the connection' if hung_up else error}")
        if hung_up:
            return LinkError(
                f"{server} closed the connection at once: check whether the port speaks TLS "
                "(mqtts://) and wants a client certificate"
            )
        return LinkError(f"cannot reach {server}: {str(error) or 'it did not answer'}")


@lru_cache(maxsize=4096)
def _address_of(topic: str) -> Address:
    # Subscriptions match only topics of three or four levels; the padding is for the cloud's.
    channel: Any
    _, region, channel, name, *_ = f"{topic}///".split("/")
    return Address(region, channel, name)
