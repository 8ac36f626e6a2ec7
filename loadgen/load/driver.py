"""Many gateways on one connection. Requests go when they are due, answered or not.

One task does all the sending, a batch at a time, so that a request costs little.
"""

import asyncio
import heapq
import math
import time
from array import array
from bisect import bisect_right
from collections import deque
from collections.abc import Callable, Iterable
from typing import Self

import numpy as np

from fogwire.messages import Allocate, Cancel, Release, Renew
from fogwire.protocol.codec import decode_decision, encode
from fogwire.protocol.topics import Address
from fogwire.transport.link import Delivery, LinkOptions, Outgoing
from fogwire.transport.reconnecting_link import ReconnectingLink, server_at
from loadgen.load.answers import DriverAnswers
from loadgen.load.connection_gaps import Outages
from loadgen.load.records import Held, Job, Outcome, RunProgress

_TICK_S = 0.001
"""Batches are at least this far apart."""
_IDLE_S = 0.02
_MAX_BATCH = 2_000
"""A driver that has fallen behind must still stop to read its answers."""
_MAX_BACKLOG = 20_000
"""With this much unconfirmed by the server, repeating a request would only add to the queue."""
_RETRY_S = (1.0, 2.0, 4.0)
"""Growing waits, so that repeats do not add much to a service that is already slow."""
_LEAST_CLEAN_UP_S = 3.0
_SETTLE_WHEN_STOPPED_S = 1.0


class Driver:
    def __init__(self, job: Job) -> None:
        self._job = job
        self._times_s = array("d", job.schedule.times_s.tobytes())
        self._deadlines_ms = array("d", job.schedule.deadlines_ms.tobytes())
        self._zones, self._services, _ = job.schedule.places.columns(len(job.schedule))
        self._addresses = [Address(job.region, "requests", name) for name in job.gateways]
        self._heard = DriverAnswers(len(job.schedule), self._begin_hold, job.minimum_s)
        self._outages = Outages()
        self._start = 0.0
        self._sent_at = array("d")
        self._retries = 0
        self._retry_queues: list[deque[tuple[float, list[int]]]] = [deque() for _ in _RETRY_S]
        self._lease_timers: list[tuple[float, str]] = []
        self._stopped_at = math.inf
        self._gave_up_at = math.inf
        options = LinkOptions(
            subscriptions=[Address(job.region, "decisions", name) for name in job.gateways],
            destinations=self._addresses[:1],
        )
        self._connection = ReconnectingLink(
            server_at(job.address, job.topic_prefix),
            options,
            on_deliveries=self._hear,
            on_connect=self._on_connect,
        )

    async def __aenter__(self) -> Self:
        await self._connection.__aenter__()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._connection.__aexit__()

    def stop(self) -> None:
        """Send no more requests, and clean up."""
        self._stopped_at = min(self._stopped_at, time.monotonic())

    def progress(self) -> RunProgress:
        heard, sent = self._heard, len(self._sent_at)
        answered, heard.newly_answered = heard.newly_answered, []
        latencies_s = [heard.answered_at[n] - self._start - self._times_s[n] for n in answered]
        decided = sent - len(heard.waiting)
        money = heard.revenue, latencies_s, [heard.currency] if heard.currency else []
        return RunProgress(sent, decided, len(heard.leases), len(heard.live), *money)

    async def run(self, start: float) -> Outcome:
        """Play the schedule from `start`, which is by `time.monotonic`."""
        heard, settle_s = self._heard, self._job.settle_s
        self._start = start
        end = start + self._job.schedule.duration_s
        await self._work(
            lambda now: (
                now >= self._stopped_at or (now >= end and len(self._sent_at) == len(self._times_s))
            )
        )
        settled = time.monotonic() + settle_s
        await self._work(
            lambda now: (
                not heard.waiting or now >= min(settled, self._stopped_at + _SETTLE_WHEN_STOPPED_S)
            )
        )
        await self._clean_up(max(settle_s, _LEAST_CLEAN_UP_S))
        return self._outcome()

    async def _clean_up(self, patience_s: float) -> None:
        """Go on for as long as it makes headway, since the service may have a long queue."""
        heard = self._heard
        headway_at = self._gave_up_at = time.monotonic()
        self._retry_at_once(headway_at)
        least = math.inf

        def is_done(now: float) -> bool:
            nonlocal least, headway_at
            if (left := len(heard.live) + len(heard.waiting) - len(heard.cancelled)) < least:
                least, headway_at = left, now
            is_clean = not heard.live and heard.waiting <= heard.cancelled
            return is_clean or now >= headway_at + patience_s

        await self._work(is_done)

    async def _work(self, is_done: Callable[[float], bool]) -> None:
        while not is_done(now := time.monotonic()):
            self._connection.check()
            self._connection.publish(
                [*self._due_for_leases(now), *self._new_requests(now), *self._due_retries(now)]
            )
            await asyncio.sleep(self._next_wake(now) - time.monotonic())

    def _next_wake(self, now: float) -> float:
        wake, sent = now + _IDLE_S, len(self._sent_at)
        if sent < len(self._times_s) and now < self._stopped_at:
            wake = min(wake, self._start + self._times_s[sent])
        if self._lease_timers:
            wake = min(wake, self._lease_timers[0][0])
        return max(wake, now + _TICK_S)

    def _new_requests(self, now: float) -> list[Outgoing]:
        first = len(self._sent_at)
        last = min(bisect_right(self._times_s, now - self._start, first), first + _MAX_BATCH)
        if last == first or now >= self._stopped_at:
            return []
        requests = list(range(first, last))
        self._sent_at.extend([now] * len(requests))
        self._heard.waiting.update(requests)
        self._retry_queues[0].append((now + _RETRY_S[0], requests))
        return self._ask(requests)

    def _ask(self, requests: Iterable[int]) -> list[Outgoing]:
        addresses, count = self._addresses, len(self._addresses)
        if self._cleaning_up:
            return [(addresses[n % count], encode(Cancel(request_id=str(n)))) for n in requests]
        return [(addresses[n % count], encode(self._allocate(n))) for n in requests]

    def _allocate(self, request: int) -> Allocate:
        return Allocate(
            request_id=str(request),
            deadline_ms=self._deadlines_ms[request],
            zone=self._zones[request],
            service=self._services[request],
        )

    def _due_retries(self, now: float) -> list[Outgoing]:
        link, heard = self._connection.link, self._heard
        if link is None or link.published - link.confirmed > _MAX_BACKLOG:
            return []
        # Answers come in order. While they keep coming, a request beyond them is only queued,
        # and to repeat it would turn a slow service into an overloaded one.
        is_flowing = now - heard.decided_at < _RETRY_S[0] and not self._cleaning_up
        queued_from = heard.furthest_decided if is_flowing else math.inf
        letters: list[Outgoing] = []
        for level, queue in enumerate(self._retry_queues):
            while queue and queue[0][0] <= now and len(letters) < _MAX_BATCH:
                if queue[0][1][0] > queued_from:
                    break
                due = [
                    n for n in queue.popleft()[1] if n in heard.waiting and n not in heard.cancelled
                ]
                if due:
                    later = min(level + 1, len(_RETRY_S) - 1)
                    self._retry_queues[later].append((now + _RETRY_S[later], due))
                    letters += self._ask(due)
        if not self._cleaning_up:
            self._retries += len(letters)
        return letters

    def _retry_at_once(self, now: float) -> None:
        for queue in self._retry_queues:
            queue.clear()
        waiting = sorted(self._heard.waiting)
        self._retry_queues[0].extend(
            (now, waiting[n : n + _MAX_BATCH]) for n in range(0, len(waiting), _MAX_BATCH)
        )
        self._lease_timers = [(now, lease_id) for lease_id in sorted(self._heard.live)]

    @property
    def _cleaning_up(self) -> bool:
        """Every lease is being released, and every request without a decision cancelled."""
        return self._gave_up_at < math.inf

    def _on_connect(self) -> None:
        self._outages.note_connect(self._connection)
        self._retry_at_once(time.monotonic())

    def _hold_ends_at(self, lease: Held) -> float:
        if self._cleaning_up:
            return 0.0
        return lease.heard_at + self._job.schedule.holds_s.item(lease.request)

    def _begin_hold(self, lease: Held) -> None:
        # A cancel has let go of the lease already, if its grant comes during the clean-up.
        lease.let_go_at = self._gave_up_at
        # The lease's life began at some time after its request was first sent.
        sent = lease.request < len(self._sent_at)
        renew_at = self._sent_at[lease.request] + lease.renew_every_s if sent else 0.0
        heapq.heappush(
            self._lease_timers, (min(renew_at, self._hold_ends_at(lease)), lease.lease_id)
        )

    def _due_for_leases(self, now: float) -> list[Outgoing]:
        timers, letters = self._lease_timers, []
        while timers and timers[0][0] <= now:
            lease = self._heard.live.get(heapq.heappop(timers)[1])
            if lease is None:
                continue
            ends_at = self._hold_ends_at(lease)
            if ends_at <= now:
                lease.let_go_at = min(lease.let_go_at, now)
                payload = encode(Release(lease_id=lease.lease_id))
                again = now + min(max(now - lease.let_go_at, _RETRY_S[0]), _RETRY_S[-1])
            else:
                payload = encode(Renew(lease_id=lease.lease_id))
                again = min(now + lease.renew_every_s, ends_at)
            heapq.heappush(timers, (again, lease.lease_id))
            letters.append((self._addresses[lease.request % len(self._addresses)], payload))
        return letters

    def _hear(self, deliveries: list[Delivery]) -> None:
        hear = self._heard.hear
        for delivery in deliveries:
            if (decision := decode_decision(delivery.payload)) is not None:
                hear(decision, delivery.received_at)

    def _outcome(self) -> Outcome:
        heard, sent = self._heard, len(self._sent_at)
        return Outcome(
            gateways=self._job.gateways,
            scheduled_at=self._start + self._job.schedule.times_s[:sent],
            sent_at=np.array(self._sent_at),
            answered_at=np.nan_to_num(np.array(heard.answered_at)[:sent], nan=self._gave_up_at),
            answers=heard.answers[:sent],
            leases=list(heard.leases.values()),
            contradictions=heard.contradictions,
            repeated=heard.repeated,
            retries=self._retries,
            overloaded=heard.overloaded,
            left_behind=len(heard.live) + len(heard.waiting - heard.cancelled),
            outages=self._outages.spans(),
        )
