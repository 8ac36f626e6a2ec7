"""Single requests: what is asked for, and how each answer is read."""

import asyncio
import logging
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from typing import Any, Literal, TypeVar

from fogwire import messages
from fogwire.gateways.calls import Call, Caller, RequestError, new_request_id
from fogwire.messages import Decision, Granted, Prefer, Quoted, Released, Renewed, Revoked
from fogwire.protocol.topics import check_name

MAX_AVOIDED = 8
"""The protocol's limit."""

_log = logging.getLogger("fogwire")

_Answer = TypeVar("_Answer")


@dataclass(frozen=True)
class Decline:
    """The request got no VMI. It is false in an `if`."""

    request_id: str
    reason: str
    fallback: str | None = None
    """`"cloud"` if the broker has forwarded the request to the main cloud."""
    message: str | None = field(default=None, compare=False)
    """What stood in the way, in a sentence. A broker before 0.3 gives none of these three."""
    fastest_ms: float | None = field(default=None, compare=False)
    """The delay of the fastest free VMI that the request may use."""
    cheapest_price: float | None = field(default=None, compare=False)
    """What `prefer="price"` would pay now."""

    def __bool__(self) -> Literal[False]:
        return False


@dataclass(frozen=True)
class RequestTerms:
    """What an application asks for."""

    deadline_ms: float
    task: Any
    max_price: float | None
    prefer: Prefer
    zone: str | None
    service: str | None
    avoid: tuple[str, ...]

    def __post_init__(self) -> None:
        # JSON would turn NaN into null, and the broker reads an empty name as none.
        if self.max_price is not None and (math.isnan(self.max_price) or self.max_price < 0):
            raise ValueError("max_price must be a number that is not negative")
        if self.zone is not None:
            check_name(self.zone, "zone")
        if self.service is not None:
            check_name(self.service, "service")
        for node in self.avoid:
            check_name(node, "node")
        if len(self.avoid) > MAX_AVOIDED:
            raise ValueError(f"avoid takes at most {MAX_AVOIDED} nodes, not {len(self.avoid)}")

    def check(self) -> None:
        """Raise `ValueError` now if the broker would refuse to read it."""
        self.allocate(new_request_id(), datetime.now(UTC), again=True)

    def allocate(self, request_id: str, valid_until: datetime | None, again: bool) -> Call:
        request = messages.Allocate(
            request_id=request_id, valid_until=valid_until, again=again, explain=True, **vars(self)
        )
        return Call(request)

    def quote(self) -> Call:
        terms = {name: value for name, value in vars(self).items() if name != "task"}
        return Call(messages.Quote(request_id=new_request_id(), explain=True, **terms))


def node_names(avoid: str | Iterable[str]) -> tuple[str, ...]:
    return (avoid,) if isinstance(avoid, str) else tuple(dict.fromkeys(avoid or ()))


def too_old_for(what: str) -> RequestError:
    return RequestError("unsupported", f"the broker ignored the {what}: it needs 0.3.0 or later")


def how_it_ended(answer: Decision) -> str:
    if isinstance(answer, Revoked):
        return answer.reason
    return "cancelled" if isinstance(answer, messages.Cancelled) else "released"


def describe_ending(answer: Released | Revoked) -> str:
    """Such as `node_released, failed, the worker ended with status 3`."""
    if isinstance(answer, Released):
        return "released"
    return ", ".join(filter(None, (answer.reason, answer.cause, answer.detail)))


class Requester:
    def __init__(self, caller: Caller) -> None:
        self._caller = caller
        self._clock_is_behind = False

    async def quote(self, need: RequestTerms) -> Quoted | Decline:
        quoted = _offer(await self._caller.ask(need.quote()), Quoted)
        if quoted and (ignored := _ignored(need, quoted)):
            raise too_old_for(ignored)
        return quoted

    async def allocate(
        self,
        need: RequestTerms,
        again: bool,
        own_id: str | None = None,
        on_ask: Callable[[str], None] = lambda _: None,
    ) -> Granted | Decline:
        """Whatever the caller is not given is cancelled. `on_ask` learns each request's id."""
        caller = self._caller
        request_id = new_request_id() if own_id is None else own_id
        until = datetime.now(UTC) + timedelta(seconds=caller.timeout_s)
        call = need.allocate(request_id, None if self._clock_is_behind else until, again)
        # The broker would take a number as its text, and answer to that.
        if not isinstance(request_id, str):
            raise ValueError("request_id must be text")
        on_ask(request_id)
        outcome = None
        try:
            outcome = _offer(await caller.ask(call), Granted)
        except RequestError:
            # After `request_id_reused`, a cancel would end the lease of the id's first use.
            call.sent = False
            raise
        finally:
            if call.sent and (outcome is None or outcome == Decline(request_id, "overloaded")):
                caller.send_apart(messages.Cancel(request_id=request_id))
        if outcome and (ignored := _ignored(need, outcome)):
            await asyncio.wait([self.release_apart(outcome.lease_id)], timeout=caller.timeout_s)
            raise too_old_for(ignored)
        stale = isinstance(outcome, Decline) and outcome.reason == "stale"
        if stale and own_id is None and datetime.now(UTC) < until:
            _log.warning("this clock is behind the broker's, so requests will have no valid_until")
            self._clock_is_behind = True
            return await self.allocate(need, again, None, on_ask)
        return outcome

    async def renew(self, lease_id: str, zone: str | None) -> Renewed | Released | Revoked:
        if zone is not None:
            check_name(zone, "zone")
        renew = messages.Renew(lease_id=lease_id, request_id=new_request_id(), zone=zone)
        answer = await self._caller.ask(Call(renew))
        if isinstance(answer, Released | Revoked):
            return answer
        renewed = _expect(answer, Renewed)
        if zone is not None and renewed.zone != zone:
            raise too_old_for("zone")
        return renewed

    async def release(self, lease_id: str) -> None:
        release = messages.Release(lease_id=lease_id, request_id=new_request_id())
        await self._caller.ask(Call(release))

    def release_apart(self, lease_id: str) -> "asyncio.Task[None]":
        release = messages.Release(lease_id=lease_id, request_id=new_request_id())
        return self._caller.send_apart(release)

    async def leases(self) -> list[Granted]:
        answer = await self._caller.ask(Call(messages.ListLeases(request_id=new_request_id())))
        return _expect(answer, messages.Leases).leases


def _ignored(need: RequestTerms, offer: Granted | Quoted) -> str | None:
    """A broker that knows of zones and services echoes them. An older one sells any VMI."""
    if need.zone is not None and offer.zone != need.zone:
        return "zone"
    if need.service not in (None, messages.DEFAULT_SERVICE, offer.service):
        return "service"
    return None


def _offer(answer: Decision, kind: type[_Answer]) -> _Answer | Decline:
    if isinstance(answer, messages.Declined):
        hints = answer.message, answer.fastest_ms, answer.cheapest_price
        return Decline(answer.request_id, answer.reason, answer.fallback, *hints)
    if isinstance(answer, Released | Revoked | messages.Cancelled):
        # The request was decided earlier, and whatever it got is over.
        return Decline(answer.request_id or "", how_it_ended(answer))
    return _expect(answer, kind)


def _expect(answer: Decision, kind: type[_Answer]) -> _Answer:
    if not isinstance(answer, kind):
        raise RequestError("unexpected_answer", f"the broker answered {answer}")
    return answer
