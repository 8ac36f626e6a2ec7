"""What a driver's gateways were told, and whether it hangs together."""

import math
from array import array
from collections.abc import Callable
from sys import intern

from fogwire.messages import (
    AtRisk,
    Cancelled,
    Decision,
    Declined,
    Error,
    Granted,
    Ready,
    Released,
    Revoked,
)
from loadgen.load.records import ERROR, Answer, Held

_RENEWALS_IN_A_LIFE = 3
"""So a lease outlasts one renewal that is lost."""
_STILL_WORKS = ("draining", "out_of_reach")


class DriverAnswers:
    def __init__(self, requests: int, on_lease: Callable[[Held], None], minimum_s: float) -> None:
        self.answers: list[Answer] = [None] * requests
        self.answered_at = array("d", [math.nan]) * requests
        self.waiting: set[int] = set()
        """The requests that were sent and have no decision. `overloaded` is none."""
        self.cancelled: set[int] = set()
        self.leases: dict[str, Held] = {}
        self.live: dict[str, Held] = {}
        self.contradictions: dict[int, str] = {}
        self.newly_answered: list[int] = []
        self.furthest_decided = -1
        self.decided_at = -math.inf
        self.repeated = 0
        self.overloaded = 0
        self.revenue = 0.0
        """A lease with a rate counts once it has ended."""
        self.currency: str | None = None
        self._on_lease = on_lease
        self._minimum_s = minimum_s

    def hear(self, decision: Decision, at: float) -> None:
        """Only `allocate` and `cancel` are sent with a request id, which tells answers apart."""
        request_id = decision.request_id
        if isinstance(decision, Ready | AtRisk):
            self._hear_of_health(decision, at)
            return
        if request_id is None:
            self._hear_of_lease(decision, at)
            return
        request = int(request_id) if request_id.isdecimal() and len(request_id) < 12 else -1
        if not 0 <= request < len(self.answers):
            return
        if isinstance(decision, Declined):
            if decision.reason != "overloaded":
                self._decide(request, intern(decision.reason), at)
            else:
                self.overloaded += 1
                if request in self.waiting:
                    self.answers[request] = "overloaded"
        elif isinstance(decision, Granted):
            self._hear_grant(request, decision, at)
        elif isinstance(decision, Released | Revoked):
            lease = self.leases.get(decision.lease_id)
            if lease is None:
                lease = self.leases[decision.lease_id] = Held(request, decision.lease_id, at)
            # The first news of a revocation is no repeat of the grant.
            if self.answers[request] is not lease or lease.ending is not None:
                self._decide(request, lease, at)
            self._end(lease, decision, at)
        elif isinstance(decision, Cancelled):
            self.cancelled.add(request)
        elif isinstance(decision, Error):
            self._decide(request, intern(ERROR + decision.code), at)

    def _hear_grant(self, request: int, grant: Granted, at: float) -> None:
        lease = self.leases.get(grant.lease_id)
        if lease is None:
            lease = self.leases[grant.lease_id] = Held(request, grant.lease_id, at)
        elif lease.request != request:
            self.contradictions[request] = f"lease {grant.lease_id} is another request's too"
        if lease.price is None:
            lease.node, lease.vmi, lease.price = intern(grant.node), intern(grant.vmi), grant.price
            lease.qoe, lease.meets_deadline = grant.qoe, grant.meets_deadline
            lease.currency = self.currency = grant.currency and intern(grant.currency)
            lease.period_s, lease.minimum_s = grant.price_period_s, self._minimum_s
            if grant.starting:
                lease.ready_at = math.inf
            elif lease.period_s is None:
                self.revenue += grant.price
            if grant.expires_at is not None:
                life_s = (grant.expires_at - grant.decided_at).total_seconds()
                lease.renew_every_s = max(life_s / _RENEWALS_IN_A_LIFE, 0.01)
            if lease.ending is None:
                self.live[lease.lease_id] = lease
                self._on_lease(lease)
        elif (lease.node, lease.vmi, lease.price) != (grant.node, grant.vmi, grant.price):
            self.contradictions[request] = f"lease {grant.lease_id} changed its VMI or its price"
        self._decide(request, lease, at)

    def _decide(self, request: int, answer: Held | str, at: float) -> None:
        first = self.answers[request]
        if request in self.waiting:
            self.waiting.remove(request)
            self.answers[request] = answer
            self.answered_at[request] = self.decided_at = at
            self.furthest_decided = max(self.furthest_decided, request)
            self.newly_answered.append(request)
        elif first is answer:
            self.repeated += 1
        else:
            self.contradictions[request] = f"first {_describe(first)}, then {_describe(answer)}"

    def _hear_of_health(self, news: Ready | AtRisk, at: float) -> None:
        if (lease := self.leases.get(news.lease_id)) is None:
            return
        if isinstance(news, AtRisk):
            lease.in_doubt |= news.cause not in _STILL_WORKS
        elif lease.ready_at == math.inf:
            lease.ready_at = at
            if lease.period_s is None:
                self.revenue += lease.seen_cost

    def _hear_of_lease(self, decision: Decision, at: float) -> None:
        if not isinstance(decision, Released | Revoked | Error):
            return
        lease = self.leases.get(decision.lease_id or "")
        if lease is None or lease.ending is not None:
            return
        if isinstance(decision, Error):
            cause = f"lease {lease.lease_id} was granted, then {decision.code}"
            self.contradictions[lease.request] = cause
        self._end(lease, decision, at)

    def _end(self, lease: Held, news: Released | Revoked | Error, at: float) -> None:
        lease.end_heard_at = min(lease.end_heard_at, at)
        if self.live.pop(lease.lease_id, None) and lease.period_s is not None:
            self.revenue += lease.seen_cost
        if isinstance(news, Revoked):
            lease.ending = news.reason
            lease.in_doubt |= news.cause == "failed" or news.reason == "undeliverable"
        elif lease.ending is None:
            lease.ending = "released" if isinstance(news, Released) else news.code


def _describe(answer: Answer) -> str:
    return f"lease {answer.lease_id}" if isinstance(answer, Held) else answer or "not sent"
