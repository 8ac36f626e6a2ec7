"""What a region finds out before it takes up its session: who sells, and whether markers pass.

It uses a connection of its own, which has no backlog, and which the server may close over anything
that it does not allow. Notices go on the first of the marker topics, and are retained.
"""

import asyncio
import contextlib
import random
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import aiomqtt

from broker.links.mqtt.queue_markers import QueueMarkers
from broker.links.other_sellers import NAME, Notice, SellerState, SellerWatch, new_question
from fogwire.errors import LinkError, LinkRefusedError
from fogwire.protocol.topics import Address
from fogwire.transport.link import LinkOptions
from fogwire.transport.mqtt.link import MARKER_START, MqttLink
from fogwire.transport.retry_pacer import RetryPacer
from fogwire.transport.servers import MqttServer

_ECHO_S = 2.0
"""A server that denies in silence is told from a slow one only by waiting."""
_ANSWER_S = 0.4
"""A seller answers in milliseconds. A new region starts this much later."""
_OLD_MARKER_S = 4.5
"""Release 0.2.0 sends a marker after three to four seconds in which it has heard nothing."""
_STEP_S = 0.1
"""Waits go in steps, so that a pause of our own does not use the time up."""
_TRIES = 3
"""With a fixed client id, two services that look at once push each other out."""


@dataclass(frozen=True)
class Findings:
    marked: list[Address]
    """Where markers come back."""
    backlog_is_answered: bool
    last_marker: int
    """The number of the marker that now ends the session's backlog."""


async def look(
    server: MqttServer, addresses: list[Address], markers: QueueMarkers, watch: SellerWatch
) -> Findings:
    """Raise `OtherSellerError` unless the region is free, and otherwise say that we sell it."""
    pacer = RetryPacer()
    for tries_left in reversed(range(1 if "markers" in watch.unsupported else _TRIES)):
        link = CheckLink(server, addresses, markers, watch)
        try:
            async with link:
                pacer.tried()
                return await link.look()
        except LinkRefusedError:
            # If it is the login that is refused, the session's own connection says so.
            break
        except _CutOffError as error:
            if link.marked != addresses:
                addresses = addresses[:1]
            elif tries_left:
                await asyncio.sleep(random.uniform(0, _OLD_MARKER_S))
            else:
                raise LinkError(error) from None
        if tries_left:
            await pacer.wait()
        else:
            watch.unsupported.add("markers")
    return Findings([], watch.end_quiet_look(), 0)


class _CutOffError(Exception):
    pass


class CheckLink(MqttLink):
    def __init__(
        self,
        server: MqttServer,
        addresses: Sequence[Address],
        markers: QueueMarkers,
        watch: SellerWatch,
    ) -> None:
        super().__init__(server, LinkOptions(subscriptions=addresses))
        self.marked: list[Address] = []
        self._markers, self._watch = markers, watch
        self._board = addresses[0]
        self._kept: Notice | None = None
        self._sellers: list[Notice | None] = []
        """Those that have spoken since we subscribed."""
        self._must_yield = False
        self._question, self._answer = new_question()

    async def echoes(self, addresses: Sequence[Address], state: SellerState) -> list[Address]:
        """Those on which the link hears what it publishes."""
        payload, number = self._markers.next(state), self._markers.sent
        self.publish([(address, payload) for address in addresses])
        await self._wait(_ECHO_S, lambda: not self._markers.missing(addresses, number))
        return [each for each in addresses if not self._markers.missing([each], number)]

    async def look(self) -> Findings:
        watch, board = self._watch, self._board
        self.marked = await self.echoes(self.options.subscriptions, "asking")
        watch.read_latest(self._kept)
        if board in self.marked and (watch.is_waiting or not watch.is_ours(self._kept)):
            await self._ask_around()
        self._require_silence()
        if self._must_yield:
            raise LinkError("another service is starting to sell this region at the same moment")
        answered = watch.end_quiet_look()
        if board not in self.marked:
            return Findings(self.marked, answered, 0)
        # If two get this far, the one whose notice is the later sees the other's first.
        await self.echoes([board], "selling")
        self._require_silence()
        findings = Findings(self.marked, answered, self._markers.sent)
        if "retain" not in watch.unsupported:
            await self._try_retaining()
        return findings

    async def _ask_around(self) -> None:
        watch = self._watch
        if "answers" not in watch.unsupported:
            topic = self._server.topic(Address(self._board.region, "decisions", NAME))
            try:
                await self._unless_lost(self._session.client.subscribe(topic, qos=1))
            except (LinkError, aiomqtt.MqttError):
                watch.unsupported.add("answers")
            self.publish([(self._board, self._question)])
        # With a login there may be an access list, which hides the answer and not the markers.
        is_hidden = self._server.username is not None and watch.may_face_old_release
        patience_s = _OLD_MARKER_S if is_hidden and self._kept is None else _ANSWER_S
        await self._wait(patience_s, lambda: bool(self._sellers))

    async def _try_retaining(self) -> None:
        number = self._markers.sent + 1
        self._window.uncounted[self._board] = self._markers.next(), True
        self._send()
        await self._wait(_ECHO_S, lambda: not self._markers.missing([self._board], number))
        if self._markers.missing([self._board], number):
            self._watch.unsupported.add("retain")

    def _require_silence(self) -> None:
        if self._sellers:
            raise self._watch.found(self._sellers[-1])
        if self.failure is not None:
            raise _CutOffError(self.failure)

    async def _wait(self, timeout_s: float, is_done: Callable[[], bool]) -> None:
        for _ in range(round(timeout_s / _STEP_S)):
            with contextlib.suppress(LinkError, TimeoutError):
                async with asyncio.timeout(_STEP_S):
                    await self._until(is_done)

    def _is_for_user(self, address: Address, payload: bytes, retained: bool) -> bool:
        if address.channel == "decisions" and self._answer in payload:
            self._sellers.append(None)
        elif payload.startswith(MARKER_START) and (notice := self._markers.hear(address, payload)):
            if retained:
                self._kept = notice
            elif address == self._board and not self._watch.is_ours(notice):
                self._follow(notice)
        return False

    def _follow(self, notice: Notice) -> None:
        if notice.state == "selling":
            self._sellers.append(notice)
        elif notice.state == "asking" and notice.link < self._markers.link:
            self._must_yield = True
        elif notice.state == "asking":
            # It may have subscribed too late to hear us.
            self.publish([(self._board, self._markers.next("asking"))])
