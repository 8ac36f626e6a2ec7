"""A gateway's side of request and answer: each message is repeated until it is answered."""

import asyncio
import contextlib
import logging
import random
import secrets
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from fogwire.errors import LinkError
from fogwire.messages import Cancel, Cancelled, Decision, Declined, Error, Release, Request
from fogwire.protocol.codec import decode_decision, decode_request, encode
from fogwire.protocol.topics import Address
from fogwire.transport.link import Delivery, LinkOptions
from fogwire.transport.reconnecting_link import ReconnectingLink
from fogwire.transport.servers import Server

_FIRST_RETRY_S = 0.5
"""Far longer than a healthy broker takes, so that a repeat means that something was lost."""
_LONGEST_RETRY_S = 4.0
"""Short enough that a call with the default time-out is still sent twice after it is reached."""
_MAX_UNANSWERED = 10_000
"""As many as a region has VMIs."""
_CLOSING_S = 2.0
"""A program that is ending waits no longer than this for a broker that may be away."""

_log = logging.getLogger("fogwire")


def new_request_id() -> str:
    return secrets.token_hex(12)


class RequestError(Exception):
    """The broker answered with an `error`, such as `unknown_lease`."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(code, message)
        self.code = code
        self.message = message

    def __str__(self) -> str:
        return f"{self.message} ({self.code})"


@dataclass(eq=False)
class Call:
    """One message, and what has become of it. Making one checks it as the broker would."""

    request: Request
    sent: bool = False
    overloaded: bool = False
    answer: "asyncio.Future[Decision]" = field(default_factory=asyncio.Future)

    def __post_init__(self) -> None:
        self.payload = encode(self.request)
        if isinstance(fault := decode_request(self.payload), Error):
            raise ValueError(fault.message)

    def offer(self, decision: Decision) -> None:
        # A cancel shares its id with the allocate, whose own answer may still be on its way.
        if isinstance(self.request, Cancel) and not isinstance(decision, Cancelled):
            return
        if isinstance(decision, Declined) and decision.reason == "overloaded":
            self.overloaded = True
        elif not self.answer.done():
            self.answer.set_result(decision)


class Caller:
    """The connection of one gateway. `on_decision` is given all that comes, in order."""

    def __init__(
        self,
        server: Server,
        region: str,
        gateway: str,
        on_decision: Callable[[Decision], None],
        timeout_s: float = 10.0,
    ) -> None:
        self.timeout_s = timeout_s
        self.is_open = False
        self.connections = 0
        """How many have been made. Whatever the broker said between two of them is lost."""
        self._requests = Address(region, "requests", gateway)
        self._on_decision = on_decision
        self._calls: dict[str | None, list[Call]] = {}
        self._unanswered: dict[asyncio.Task[None], Release | Cancel] = {}
        """Releases and cancels that go on after their callers have left, oldest first."""
        self._reconnected: asyncio.Future[None] | None = None
        options = LinkOptions(
            subscriptions=[Address(region, "decisions", gateway)], destinations=[self._requests]
        )
        self.connection = ReconnectingLink(
            server, options, on_deliveries=self._hear, on_connect=self._on_connect
        )

    async def open(self) -> None:
        await self.connection.__aenter__()
        self.is_open = True

    async def close(self) -> None:
        self.is_open = False
        try:
            await self.settle(min(self.timeout_s, _CLOSING_S))
        finally:
            for sending, request in self._unanswered.items():
                sending.cancel()
                if isinstance(request, Release):
                    _log.warning("the release of lease %s is unconfirmed", request.lease_id)
            await self.connection.__aexit__()

    def check_open(self) -> None:
        if not self.is_open:
            raise LinkError("the gateway is not connected: use it in `async with`")

    async def ask(self, call: Call) -> Decision:
        """`complete` within the gateway's time-out."""
        self.check_open()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(self.timeout_s):
                return await self.complete(call)
        if call.overloaded:
            return Declined(request_id=str(call.request.request_id), reason="overloaded")
        raise TimeoutError(
            f"no answer from region {self._requests.region} in {self.timeout_s:g} s: "
            f"{self.connection.server.silence_advice(self._requests)}"
        )

    def send_apart(self, request: Release | Cancel) -> "asyncio.Task[None]":
        """Repeat it until it is answered, whatever becomes of the task that called this."""

        async def run() -> None:
            with contextlib.suppress(RequestError, LinkError):
                await self.complete(Call(request))

        if len(self._unanswered) >= _MAX_UNANSWERED:
            oldest = next(iter(self._unanswered))
            _log.warning("too much is unanswered, so giving up on %s", self._unanswered.pop(oldest))
            oldest.cancel()
        sending = asyncio.create_task(run())
        self._unanswered[sending] = request
        sending.add_done_callback(lambda _: self._unanswered.pop(sending, None))
        return sending

    async def settle(self, timeout_s: float | None = None) -> None:
        """Wait for the answers to what has been sent apart so far."""
        if self._unanswered:
            await asyncio.wait(self._unanswered, timeout=timeout_s)

    async def wait(self, news: "asyncio.Future[Any]", timeout_s: float) -> None:
        """Wait for `news`, but no longer than until the connection is made again, or ends."""
        if self._reconnected is None:
            self._reconnected = asyncio.Future()
        futures = [news, self._reconnected, self.connection.task]
        await asyncio.wait(futures, timeout=timeout_s, return_when=asyncio.FIRST_COMPLETED)

    async def complete(self, call: Call, longest_retry_s: float = _LONGEST_RETRY_S) -> Decision:
        """Send until there is an answer, however long that takes. An `error` is raised."""
        request_id = call.request.request_id
        self._calls.setdefault(request_id, []).append(call)
        retry_s = _FIRST_RETRY_S
        try:
            while not call.answer.done():
                self.connection.check()
                call.sent |= self.connection.publish([(self._requests, call.payload)])
                pause_s = min(retry_s, longest_retry_s) * random.uniform(0.75, 1)
                await self.wait(call.answer, pause_s)
                retry_s = min(2 * retry_s, _LONGEST_RETRY_S)
        finally:
            self._calls[request_id].remove(call)
            if not self._calls[request_id]:
                del self._calls[request_id]
        answer = call.answer.result()
        if isinstance(answer, Error):
            raise RequestError(answer.code, answer.message)
        return answer

    def _on_connect(self) -> None:
        self.connections += 1
        if self._reconnected is not None:
            self._reconnected.set_result(None)
            self._reconnected = None

    def _hear(self, deliveries: list[Delivery]) -> None:
        for delivery in deliveries:
            if (decision := decode_decision(delivery.payload)) is not None:
                for call in self._calls.get(decision.request_id, ()):
                    call.offer(decision)
                self._on_decision(decision)
