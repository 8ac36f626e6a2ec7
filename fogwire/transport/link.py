"""One connection to an MQTT or Kafka server, behind one interface.

A link never reconnects. Once it is lost, whatever waits on it raises `LinkError`, and its user
opens another. Delivery is at least once, and in order within a topic.
"""

import asyncio
import logging
import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Awaitable, Callable, Coroutine, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self, TypeVar

from msgspec import Struct

from fogwire.errors import LinkError
from fogwire.protocol.topics import Address, Transport

MAX_UNCONFIRMED = 200_000
"""Past this many messages that the server has not confirmed, the link counts as lost. It is twice
what a region lets wait, so only a client that never drains gets there."""

# Past either of these, the link stops reading and the backlog stays on the server. They are a
# fraction of a second of work, so the reader is never idle for want of messages.
_MAX_UNREAD = 5_000
_MAX_UNREAD_BYTES = 16 * 1024 * 1024

_Result = TypeVar("_Result")

Outgoing = tuple[Address, bytes]


class Delivery(Struct, frozen=True, gc=False):
    address: Address
    """Its name is empty where a Kafka record has no key, or cannot be read."""
    payload: bytes
    retained: bool
    receipt: int
    """MQTT's packet id (0 for QoS 0), or Kafka's offset."""
    received_at: float
    """By `time.monotonic`."""


@dataclass(frozen=True, kw_only=True)
class LinkOptions:
    """What a link is opened for."""

    subscriptions: Sequence[Address] = ()
    destinations: Sequence[Address] = ()
    """Kafka: the topics to make, or to check, before the first message is published."""
    will: Outgoing | None = None
    """MQTT: what the server publishes if the connection ends without a goodbye."""


class Link(ABC):
    """Use it in `async with`. On entry, every subscription is sure to hear the next message."""

    transport: ClassVar[Transport]

    def __init__(self, options: LinkOptions) -> None:
        self.options = options
        self.published = 0
        self.confirmed = 0
        """The server holds this many of the published messages, counted from the first."""
        self.failure: LinkError | None = None
        self.on_refusal: Callable[[Outgoing, str], None] = _log_refusal
        """Given a message that the server will never take, and why. It counts as confirmed."""
        self.heard_at = time.monotonic()
        """When the server last showed that it was there."""
        self._unread: list[Delivery] = []
        self._unread_bytes = 0
        self._unsent: deque[Outgoing] = deque()
        self._changed = asyncio.Event()
        self._tasks: list[asyncio.Task[None]] = []

    async def __aenter__(self) -> Self:
        try:
            await self._open()
        except BaseException:
            await self.__aexit__()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        """Close at once. Call `drain` first to be sure that the server has everything."""
        try:
            await self._close()
        finally:
            self._fail(LinkError("the connection is closed"))

    async def receive(self) -> list[Delivery]:
        """Wait for messages, and return all that have come."""
        await self._until(lambda: bool(self._unread))
        was_full = self._full
        deliveries, self._unread, self._unread_bytes = self._unread, [], 0
        if was_full:
            self._resume_reading()
        self._notify()
        return deliveries

    def publish(self, messages: Sequence[Outgoing]) -> None:
        """Queue messages to be sent in order. A lost link drops them: see `confirmed`."""
        self.published += len(messages)
        if self.published - self.confirmed > MAX_UNCONFIRMED:
            self._fail(LinkError(f"the server has not confirmed {MAX_UNCONFIRMED:,} messages"))
        if self.failure is None:
            self._unsent.extend(messages)
            self._send()

    async def drain(self, leaving: int = 0) -> None:
        """Wait until the server has confirmed what is published so far, but the last `leaving`."""
        goal = self.published - leaving
        await self._until(lambda: self.confirmed >= goal)

    def abandon(self, error: LinkError) -> None:
        """Make whoever waits on the link raise this."""
        self._fail(error)

    def in_flight(self) -> list[Outgoing]:
        """MQTT: what was sent and is not confirmed, since one of them may have ended the link."""
        return []

    @abstractmethod
    def acknowledge(self, deliveries: Iterable[Delivery]) -> None:
        """Tell the server that these are dealt with. Acknowledge every delivery, in order."""

    @abstractmethod
    async def _open(self) -> None: ...

    @abstractmethod
    async def _close(self) -> None: ...

    @abstractmethod
    def _send(self) -> None:
        """Start on `_unsent`."""

    @abstractmethod
    def _resume_reading(self) -> None: ...

    @property
    def _full(self) -> bool:
        return len(self._unread) >= _MAX_UNREAD or self._unread_bytes >= _MAX_UNREAD_BYTES

    def _explain(self, error: BaseException) -> LinkError:
        return error if isinstance(error, LinkError) else LinkError(repr(error))

    def _start(self, work: Coroutine[Any, Any, None]) -> "asyncio.Task[None]":
        """Run it until the link is closed. Its failure is the link's."""

        def ended(task: "asyncio.Task[None]") -> None:
            if not task.cancelled() and (error := task.exception()) is not None:
                self._fail(self._explain(error))
            self._notify()

        self._tasks.append(task := asyncio.create_task(work))
        task.add_done_callback(ended)
        return task

    def _report_refusal(self, message: Outgoing, cause: str) -> None:
        self.on_refusal(message, cause)

    def _fail(self, error: LinkError) -> None:
        if self.failure is None:
            self.failure = error
        self._notify()

    def _notify(self) -> None:
        self._changed.set()
        self._changed.clear()

    async def _until(self, condition: Callable[[], bool]) -> None:
        while not condition():
            if self.failure is not None:
                raise self.failure
            await self._changed.wait()

    async def _unless_lost(self, work: Awaitable[_Result]) -> _Result:
        """Await something that would not notice the loss of the link by itself."""
        task = asyncio.ensure_future(work)
        task.add_done_callback(lambda _: self._notify())
        try:
            await self._until(task.done)
            return task.result()
        finally:
            task.cancel()


def _log_refusal(message: Outgoing, cause: str) -> None:
    logging.getLogger("fogwire").error("gave up a message of %d bytes: %s", len(message[1]), cause)
