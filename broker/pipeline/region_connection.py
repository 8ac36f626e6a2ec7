"""A region's connection to one transport: it reconnects, and knows how long it could not hear."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any

from broker.links.connector import Connector
from broker.links.other_sellers import LOOK_EVERY_S, OtherSellerError
from broker.links.region_link import RegionLink, RegionLinkOptions, TroubleKind
from broker.pipeline.inbox import CaughtUp, Inbox, Opened
from broker.pipeline.outbox import Outbox
from broker.pipeline.refused_messages import Refusals
from broker.pipeline.region_clock import RegionClock
from fogwire.errors import LinkError, LinkRefusedError
from fogwire.transport.retry_pacer import RetryPacer

STALL_S = 1.0
"""A longer gap in our own work, or in a server's answer, counts as an outage."""

_LONGEST_CATCH_UP_S = 30.0
"""A region that is offered more than it can read never catches up, and must still expire leases."""
_REFUSED_RETRY_S = 5.0
"""A person must mend a login or a right, and servers log each refusal."""
_ROOM_S = 0.005
"""About the time of one batch, which is what makes room in the inbox."""

_CANNOT_HEAR = "cannot hear requests; trying again"
_FAILURES: dict[type[LinkError], tuple[TroubleKind, str, float]] = {
    LinkError: ("unreachable", _CANNOT_HEAR, 0.0),
    LinkRefusedError: ("refused", _CANNOT_HEAR, _REFUSED_RETRY_S),
    OtherSellerError: ("other_seller", "another service sells the region", LOOK_EVERY_S),
}
"""Each one's kind, its line in the log, and the pause before the next try."""


class RegionConnection:
    def __init__(
        self,
        connector: Connector,
        options: Callable[[], Awaitable[RegionLinkOptions]],
        inbox: Inbox,
        clock: RegionClock,
        log: Any,
        *,
        has_served: bool,
    ) -> None:
        """`options` is awaited before each connection, and raises if the region is not ours."""
        self.link: RegionLink | None = None
        self.outbox = Outbox()
        self.ready_link: RegionLink | None = None
        """The link whose opening has been recorded."""
        self.trouble: str | None = "it has not connected yet"
        """Why the transport cannot hear or answer, in words. None while it can."""
        self.trouble_kind: TroubleKind | None = "connecting"
        self.sessions_lost = 0
        """MQTT: how often the server no longer had the session that an earlier link left."""
        self._has_served = has_served
        # Ahead of all else, so that the lease's end is recorded when the message's loss is.
        self._refusals = Refusals(inbox.put_first, log)
        self._connector = connector
        self._next_options = options
        self._inbox = inbox
        self._clock = clock
        self._log = log
        self._deaf_since: float | None = clock.now()
        self._paused_until = self._deaf_since
        self._behind = asyncio.Event()

    @property
    def ready(self) -> bool:
        link = self.link
        if link is None or link is not self.ready_link:
            return False
        return link.failure is None and link.trouble is None

    @property
    def refused(self) -> int:
        """How many messages were given up, because the server would never take them."""
        return self._refusals.count

    def outage_s(self, now: float, stalled_since: float | None) -> float:
        """How long the transport has not been heard, beyond what earlier calls gave."""
        starts = [start for start in (self._deaf_since, stalled_since) if start is not None]
        if self.ready:
            self._deaf_since = None
        if not starts:
            return 0.0
        seconds = now - max(min(starts), self._paused_until)
        self._paused_until = now
        return max(seconds, 0.0)

    def ask_to_catch_up(self) -> None:
        """A `CaughtUp` follows in the inbox, unless the link is lost first."""
        self._behind.set()

    async def run(self, is_optional: Callable[[], bool]) -> None:
        """Unless the region `is_optional`, a refusal of the process's first link is raised."""
        said, pacer = "", RetryPacer()
        while True:
            # The server sends again what the last link left in the inbox, so there must be room.
            while self._inbox.full:
                await asyncio.sleep(_ROOM_S)
            options, link = await self._next_options(), None
            try:
                async with self._connector.link_for(options) as link:
                    pacer.tried()
                    self._connector.has_worked = True
                    self._log.info("connected")
                    self._note_session(link)
                    said = ""
                    await self._listen(link)
            except LinkError as error:
                if link is None:
                    pacer.tried()
                kind, event, pause_s = _FAILURES.get(type(error), _FAILURES[LinkError])
                if kind == "refused" and not (self._connector.has_worked or is_optional()):
                    raise
                self.trouble, self.trouble_kind = str(error), kind
                if str(error) != said:
                    said = str(error)
                    self._log.error(event, cause=said)
                await asyncio.gather(asyncio.sleep(pause_s), pacer.wait())

    async def _listen(self, link: RegionLink) -> None:
        self.link = link
        self.trouble = self.trouble_kind = None
        link.on_trouble = partial(self._follow_trouble, link)
        link.on_refusal = self._refusals.report
        self._refusals.begin_link()
        if link.trouble is not None:
            self._follow_trouble(link)
        self.outbox.use(link)
        self._inbox.put(Opened(link))
        catching_up = asyncio.create_task(self._catch_up(link))
        try:
            while True:
                self._inbox.put_deliveries(link, await link.receive())
                while self._inbox.full and link.failure is None:
                    await asyncio.sleep(_ROOM_S)
                if catching_up.done():
                    catching_up.result()
        finally:
            catching_up.cancel()
            self.link = None
            self.outbox.lose_link()
            self._went_deaf(self._last_heard(link))

    def _follow_trouble(self, link: RegionLink) -> None:
        if link is not self.link:
            return
        if link.trouble is None:
            self.trouble = self.trouble_kind = None
            self._log.info("hearing and answering again")
            return
        self.trouble, self.trouble_kind = link.trouble.cause, link.trouble.kind
        self._went_deaf(self._clock.now() - (self._clock.monotonic() - link.trouble.since))
        self._log.error(f"{link.trouble.kind.replace('_', ' ')} requests", cause=self.trouble)

    def _note_session(self, link: RegionLink) -> None:
        if link.is_new_session and self._has_served:
            self.sessions_lost += 1
            self._log.warning(
                "the server has lost the region's session",
                cause="it has restarted without persistence, or the session has expired or been "
                "renamed. What was sent meanwhile is gone, unless its sender repeats it",
            )
        self._has_served = True

    async def _catch_up(self, link: RegionLink) -> None:
        with contextlib.suppress(LinkError):
            while await self._behind.wait():
                as_of, last_heard, longest_s = self._clock.now(), self._last_heard(link), 0.0
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(_LONGEST_CATCH_UP_S):
                        longest_s = await link.catch_up()
                self._behind.clear()
                if link.failure is not None:
                    return
                if longest_s > STALL_S or self._last_heard(link) < as_of - STALL_S:
                    self._went_deaf(last_heard)
                elif link.trouble is None:
                    self._inbox.put(CaughtUp(link, as_of))

    def _last_heard(self, link: RegionLink) -> float:
        return self._clock.now() - (self._clock.monotonic() - link.heard_at)

    def _went_deaf(self, since: float) -> None:
        self._deaf_since = since if self._deaf_since is None else min(self._deaf_since, since)
