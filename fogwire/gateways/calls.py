"""A gateway's side of request and answer: each message is repeated until it is answered."""

import asyncio
import random
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from fogwire.messages import Cancel, Cancelled, Decision, Declined, Error, Request
from fogwire.protocol.codec import decode_decision, decode_request, encode
from fogwire.protocol.topics import Address
from fogwire.transport.link import Delivery, LinkOptions
from fogwire.transport.reconnecting_link import ReconnectingLink
from fogwire.transport.servers import Server

_FIRST_RETRY_S = 0.5
_LONGEST_RETRY_S = 4.0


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
    def __init__(
        self, server: Server, region: str, gateway: str, on_decision: Callable[[Decision], None]
    ) -> None:
        self._requests = Address(region, "requests", gateway)
        self._on_decision = on_decision
        self._calls: dict[str | None, list[Call]] = {}
        self._reconnected: asyncio.Future[None] | None = None
        options = LinkOptions(
            subscriptions=[Address(region, "decisions", gateway)], destinations=[self._requests]
        )
        self.connection = ReconnectingLink(
            server, options, on_deliveries=self._hear, on_connect=self._on_connect
        )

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
        if self._reconnected is not None:
            self._reconnected.set_result(None)
            self._reconnected = None

    def _hear(self, deliveries: list[Delivery]) -> None:
        for delivery in deliveries:
            if (decision := decode_decision(delivery.payload)) is not None:
                for call in self._calls.get(decision.request_id, ()):
                    call.offer(decision)
                self._on_decision(decision)
