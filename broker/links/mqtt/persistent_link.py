"""A region's MQTT link: it has a persistent session, and knows whether it can hear and answer.

It publishes on a second connection. On the first, the server's confirmations would come behind a
long backlog, and never if reading waits for them.
"""

import asyncio
import contextlib
import dataclasses
import itertools
import logging
import math
import time
from collections.abc import Iterable
from hashlib import blake2b

from broker.links.mqtt.queue_markers import QueueMarkers, marker_address
from broker.links.mqtt.seller_queue import SellerQueue
from broker.links.mqtt.sender import Sender
from broker.links.mqtt.startup_checks import CheckLink, look
from broker.links.other_sellers import QUESTION_START, OtherSellerError
from broker.links.region_link import RegionLink, RegionLinkOptions, Trouble
from fogwire.errors import LinkError
from fogwire.protocol.topics import Address
from fogwire.transport.mqtt.link import MARKER_START, MqttLink
from fogwire.transport.mqtt.packets import Message
from fogwire.transport.mqtt.paho_session import PahoSession
from fogwire.transport.servers import MqttServer

_TRY_AGAIN_S = 60.0
"""Each try may cost a connection, and a person must change the access list first."""
_CROWDED, _REDELIVERY_S = 1_000, 1.5
"""When two subscriptions overfill its window, NATS sends the excess only after its `ack_wait`."""
_LULL_S, _LULL_MESSAGES, _LONGEST_RESUMING_S = 0.25, 100, 5.0
"""A backlog streams at thousands a second. A region as busy as that never sees a lull."""
_LONGEST_REPLAY_S = 30.0
"""A server whose queue was full has dropped the marker that would end the replay."""
_MARKER_GAP_S = 0.1
"""Leases that fall due within this time share one marker."""
_MARKER_AGAIN_S = 1.0
"""A marker that is merely behind a backlog is not helped by more of them."""
_MARKERS_OF_RATE = 0.1
"""The share of a limited rate that markers may take."""

# Time without news is counted in ticks, not measured, so that our own pause is not the server's.
# A server gets three markers, or seven ticks to answer a ping, before it is given up. A late
# confirmation gets one tick more than the sender allows it before connecting again.
_TICK_S = 1.0
_PING_AFTER = 2
_LOST_AFTER = 9
_MARKER_EVERY = 3
_DEAF_AFTER = 10
_MUTE_AFTER = 5

_log = logging.getLogger("fogwire")


def short_client_id(text: str) -> str:
    """Every MQTT 3.1.1 server takes 23 letters and digits."""
    return "fog" + blake2b(text.encode(), digest_size=10).hexdigest()


class PersistentLink(MqttLink, RegionLink):
    options: RegionLinkOptions
    _subscribe_timeout_s = math.inf

    def __init__(self, server: MqttServer, options: RegionLinkOptions) -> None:
        super().__init__(server, options)
        self._sellers = options.sellers
        self._markers = QueueMarkers(self._sellers)
        self._wanted = [marker_address(address) for address in options.subscriptions]
        self._checking = dataclasses.replace(server, client_id=self._id("check"))
        region = options.subscriptions[0].region
        self._sender = Sender(server, self._id("out"), region, self._window, self._on_confirmed)
        self._marked: list[Address] = []
        """Where markers are known to come back."""
        self._queue: SellerQueue
        self._next_marker_at = 0.0
        self._has_resumed = False
        self._messages = 0
        self._most_unacknowledged = 1
        self._crowded_at = -math.inf

    async def catch_up(self) -> float:
        await self._until(lambda: self._has_resumed)
        longest_s = await self._empty_the_window()
        await asyncio.sleep(self._next_marker_at - time.monotonic())
        marked, number = self._marked, self._markers.sent + 1
        while missing := self._markers.missing(marked, number):
            # Again and again, since a server whose queue is full drops a marker.
            self._send_markers(missing)
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_MARKER_AGAIN_S):
                    await self._until(lambda: not self._markers.missing(marked, number))
        await asyncio.sleep(self._crowded_at + _REDELIVERY_S - time.monotonic())
        rate = self._server.max_rate
        gap_s = len(marked) / (rate * _MARKERS_OF_RATE) if rate else 0
        self._next_marker_at = time.monotonic() + max(gap_s, _MARKER_GAP_S)
        await self._settle()
        return longest_s

    async def _empty_the_window(self) -> float:
        # The server keeps only so many messages in flight, and queues the rest. Mosquitto refills
        # that window before it answers a ping, so if it sends less than it has been seen to keep
        # in flight, its queue is empty. Other servers need markers as well.
        longest_s = 0.0
        while True:
            await self._settle()
            acknowledged, asked_at = self._acknowledged, time.monotonic()
            await self._round_trip()
            longest_s = max(longest_s, time.monotonic() - asked_at)
            if self._delivered - acknowledged < self._most_unacknowledged:
                await self._settle()
                return longest_s

    async def _settle(self) -> None:
        delivered = self._delivered
        await self._until(lambda: self._acknowledged >= delivered)

    async def _round_trip(self) -> None:
        self._session.ping()
        ping = self._session.pings
        await self._until(lambda: self._session.pongs >= ping)

    async def _open(self) -> None:
        findings = await look(self._checking, self._wanted, self._markers, self._sellers)
        self._marked = findings.marked
        self._queue = SellerQueue(self._markers.link, self._sellers, findings)
        self._sellers.begin_selling()
        # The listener first: its loss is what tells a former owner not to connect again.
        self._start(self._watch_the_server())
        await self._take_up_the_session()
        self._window.session = await self._sender.connect()
        self._post_notice()
        self._start(self._sender.keep_sending())
        for work in (self._try_markers(), self._let_session_resume(), self._watch_for_trouble()):
            self._start(work)

    async def _take_up_the_session(self) -> None:
        """Its last will says that we have gone, so that no one waits for a service that died."""
        has_will = self._retains and self._server.will and "will" not in self._sellers.unsupported
        self._session = PahoSession(
            self._server,
            self.options.session,
            on_read=self._on_read,
            on_lost=self._on_lost,
            persistent=True,
            will=(self._wanted[0], self._markers.next("gone")) if has_will else None,
            retain_will=True,
        )
        try:
            await self._listen()
        except LinkError as error:
            if not has_will or self._session.accepted:
                raise
            self._sellers.unsupported.add("will")
            raise LinkError(f"{error}; the next try is without a last will") from None
        self.is_new_session = not self._session.resumed

    async def _close(self) -> None:
        if self._window.session is not None and self.failure is None and self._retains:
            spelled = self._window.spell(self._wanted[0])
            self._window.session.publish(spelled, self._markers.next("gone"), retain=True)
        if self._sender.session is not None:
            self._sessions.insert(0, self._sender.session)
        await super()._close()

    @property
    def _retains(self) -> bool:
        return self._wanted[0] in self._marked and "retain" not in self._sellers.unsupported

    def _post_notice(self) -> None:
        if self._marked and self.failure is None:
            self._send_markers(self._marked[:1], retain=self._retains)

    def _send_markers(self, addresses: Iterable[Address], *, retain: bool = False) -> None:
        """They replace any that have not left yet, since a later marker says as much."""
        self._window.uncounted |= dict.fromkeys(addresses, (self._markers.next(), retain))
        self._send()

    def _is_for_user(self, address: Address, payload: bytes, retained: bool) -> bool:
        if not payload.startswith((MARKER_START, QUESTION_START)):
            return not self._queue.passing_over
        if retained or address not in self._wanted or self.failure is not None:
            return False
        if notice := self._markers.hear(address, payload):
            try:
                self._queue.follow(notice, is_settled=self._has_resumed)
            except OtherSellerError as error:
                self._fail(error)
            if notice.state != "selling":
                # It asks who sells, or its goodbye has replaced our notice.
                self._post_notice()
        return False

    def _on_read(self, messages: list[Message], confirmed: list[int]) -> None:
        try:
            self._sellers.require_awake()
        except LinkError as error:
            self._fail(error)
        if self.failure is not None:
            return
        if self._session.accepted and not self._session.resumed:
            self._queue.expect_no_backlog()
        super()._on_read(messages, confirmed)
        self._messages += len(messages)
        unacknowledged = self._delivered - self._acknowledged
        self._most_unacknowledged = max(self._most_unacknowledged, unacknowledged)
        if unacknowledged >= _CROWDED:
            self._crowded_at = self.heard_at

    def _id(self, role: str) -> str:
        if self._server.client_id:
            return f"{self.options.session}:{role}"
        return short_client_id(f"{self.options.session}{'' if role == 'out' else role}")

    async def _try_markers(self) -> None:
        if missing := [each for each in self._wanted if each not in self._marked]:
            _log.warning(
                "the service does not hear itself on %s: give it the rights to read and to write "
                "there. Until then it may not notice that it is deaf, or that another sells",
                " or ".join(map(self._server.topic, missing)),
            )
        while self._marked != self._wanted:
            await asyncio.sleep(_TRY_AGAIN_S)
            link = CheckLink(self._checking, self._wanted, self._markers, self._sellers)
            with contextlib.suppress(LinkError):
                async with link:
                    heard = self._marked + await link.echoes(self._wanted, "selling")
                    self._marked = [each for each in self._wanted if each in heard]

    async def _let_session_resume(self) -> None:
        """At first, a marker can overtake what was kept for the session while no one listened.

        NATS sends some of that only after its `ack_wait`, and Aedes streams it beside what is new.
        AWS IoT Core replays ten messages a second, so a lull alone would prove nothing there.
        """
        end = time.monotonic() + _LONGEST_RESUMING_S
        await asyncio.sleep(_REDELIVERY_S)
        before = -_LULL_MESSAGES
        while self._messages - before >= _LULL_MESSAGES and time.monotonic() < end:
            before = self._messages
            await asyncio.sleep(_LULL_S)
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_LONGEST_REPLAY_S):
                await self._until(lambda: self._queue.is_replayed)
        self._has_resumed = True
        self._notify()

    async def _watch_the_server(self) -> None:
        """Sooner than the keep-alive would, which may have to be long."""
        session, reads, silent = self._session, 0, 0
        while silent < _LOST_AFTER:
            await asyncio.sleep(_TICK_S)
            silent = 0 if session.paused or session.reads != reads else silent + 1
            reads = session.reads
            if silent == _PING_AFTER and self._is_open:
                session.ping()
        raise LinkError(f"the MQTT server at {self._server} has said nothing for {_LOST_AFTER} s")

    async def _watch_for_trouble(self) -> None:
        window, deaf, mute = self._window, 0, 0
        for tick in itertools.count(1):
            messages, confirmed = self._messages, window.confirmed
            await asyncio.sleep(_TICK_S)
            # While any is unacknowledged, the server may be waiting for us.
            heard = self._messages != messages or self._acknowledged < self._delivered
            deaf = 0 if heard or not self._marked else deaf + 1
            idle = window.confirmed == self.published and window.session is not None
            mute = 0 if idle or window.confirmed != confirmed else mute + 1
            self._sellers.require_awake()
            if tick % _MARKER_EVERY == 0:
                self._post_notice()
            self._set_trouble(self._trouble(deaf, mute))

    def _trouble(self, deaf_s: int, mute_s: int) -> Trouble | None:
        where = f"the MQTT server at {self._server}"
        if mute_s >= _MUTE_AFTER:
            cause = self._sender.cause or f"{where} does not confirm what the service publishes"
            return Trouble("cannot_answer", cause, time.monotonic() - mute_s)
        if deaf_s >= _DEAF_AFTER and self._marked:
            cause = (
                f"{where} has stopped delivering: check that the service may read "
                f"{self._server.topic(self.options.subscriptions[0])} and write "
                f"{self._server.topic(self._marked[0])}"
            )
            return Trouble("cannot_hear", cause, time.monotonic() - deaf_s)
        return None
