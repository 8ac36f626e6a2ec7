"""The running totals of one region in this process. Only recorded events are counted."""

import time
from bisect import bisect_left
from collections import Counter, deque
from collections.abc import Callable
from typing import Any

from broker.allocator.events import Event, Ignored, LeaseEnded, LeaseGranted, Send, Shed
from broker.allocator.inventory import Inventory
from broker.allocator.records import Change, Decline, Lease
from broker.pipeline.revenue import Revenue
from fogwire.messages import Degraded, Error

BUCKETS_S = (
    *(0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.02, 0.05),
    *(0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0),
)

_RECENT = 20
_THROTTLE_S = 10.0


class Histogram:
    def __init__(self) -> None:
        self.counts = [0] * (len(BUCKETS_S) + 1)
        self.sum_s = 0.0

    def observe(self, seconds: float) -> None:
        self.counts[bisect_left(BUCKETS_S, seconds)] += 1
        self.sum_s += seconds


class _Throttle:
    """Logs at most so many of one event in ten seconds, since clients can cause any number."""

    def __init__(self, write: Callable[..., object], event: str, *, most: int) -> None:
        self._write, self._event, self._most = write, event, most
        self._count, self._since = 0, float("-inf")

    def log(self, **fields: object) -> None:
        now = time.monotonic()
        if now - self._since > _THROTTLE_S:
            if self._count > self._most:
                fields["others_not_logged"] = self._count - self._most
            self._count, self._since = 0, now
        self._count += 1
        if self._count <= self._most:
            self._write(self._event, **{k: v for k, v in fields.items() if v is not None})


class Totals:
    def __init__(self, log: Any) -> None:
        self.commands = 0
        self.decisions: Counter[str] = Counter()
        self.ended: Counter[str] = Counter()
        self.invalid: Counter[str] = Counter()
        self.ignored: Counter[str] = Counter()
        self.revenue = Revenue()
        self.qoe = self.hold_s = self.expected_requests = 0.0
        self.deadline_misses = self.degraded = self.clock_steps = self.plans = 0
        self.latency = Histogram()
        self.recent: deque[Lease | Decline] = deque(maxlen=_RECENT)
        self._bad_messages = _Throttle(log.warning, "bad message", most=5)
        self._node_changes = _Throttle(log.info, "a node changed state", most=100)

    def count(self, events: list[Event]) -> None:
        for event in events:
            if type(event) is Send:
                if type(event.message) is Error:
                    self.invalid[event.message.code] += 1
                    self._bad_messages.log(
                        sender=event.address.name,
                        reason=event.message.code,
                        cause=event.message.message,
                    )
                elif type(event.message) is Degraded:
                    self.degraded += 1
            elif type(event) is Decline:
                self.decisions[event.reason] += 1
                self.recent.append(event)
            elif type(event) is LeaseGranted:
                self._count_grant(event.lease)
            elif type(event) is LeaseEnded:
                lease = event.lease
                self.ended[lease.end_reason or ""] += 1
                self.hold_s += max((lease.ended_at or 0.0) - lease.granted_at, 0.0)
                self.revenue.count_end(lease)
            elif type(event) is Shed:
                self.decisions["overloaded"] += 1
            elif type(event) is Ignored:
                self._count_ignored(event)
            elif type(event) is Change and event.node is not None:
                self._node_changes.log(node=event.node, state=event.body)
            elif type(event) is Change:
                self.plans += 1

    def expect(self, inventory: Inventory, since: float, now: float) -> None:
        """Add what the planned demand would have brought between two times."""
        if inventory.plan is None:
            return
        self.revenue.expect(inventory, since, now)
        market, start = inventory.plan.market, inventory.window_start
        if market.window_s is None:
            self.expected_requests += market.rates_per_s[0] * (now - since)
            return
        first, first_s = divmod(since - start, market.window_s)
        last, last_s = divmod(now - start, market.window_s)
        left = market.arrivals_left
        self.expected_requests += max((last - first) * left(0) + left(first_s) - left(last_s), 0)

    def _count_grant(self, lease: Lease) -> None:
        self.decisions["granted"] += 1
        self.revenue.count_grant(lease)
        self.qoe += lease.qoe
        self.deadline_misses += lease.delay_ms > lease.deadline_ms
        self.recent.append(lease)

    def _count_ignored(self, event: Ignored) -> None:
        sender = event.sender[:128]
        self.ignored[event.reason] += 1
        if event.code is not None:
            self.invalid[event.code] += 1
        self._bad_messages.log(sender=sender, reason=event.reason, cause=event.cause)
