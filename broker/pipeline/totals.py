"""The running totals of one region in this process. Only recorded events are counted.

`count` sees every event, so it does little but add one. Whatever follows from the totals or from
the passing of time is left to `settle`, which runs a few times a second.
"""

from collections import Counter, deque
from collections.abc import Sequence
from typing import Any

from broker.allocator.events import (
    Event,
    Ignored,
    LeaseEnded,
    LeaseGranted,
    NodeForgotten,
    Send,
    Shed,
)
from broker.allocator.inventory import Inventory
from broker.allocator.records import FORGOTTEN, Change, Decline, Lease
from broker.allocator.state import State
from broker.journal.journal import Claim
from broker.journal.schema import MinuteRow
from broker.pipeline.bounded_counters import Histogram, LogThrottle, NamedCounts
from broker.pipeline.last_hour import LastHour, add_growth
from broker.pipeline.revenue import Revenue
from broker.pipeline.worker_failures import WorkerFailures
from fogwire.messages import DEFAULT_SERVICE, Degraded, Error
from fogwire.transport.link import Delivery

_RECENT = 20
"""For `/status`. The page reads further back, from the journal."""
_SETTLE_EVERY_S = 0.25
"""So much of a minute may be counted in the next one."""
_RECORD_EVERY_S = 0.9
"""A crash loses about so much of the last hour. A busy region commits at least once a second."""


class Totals:
    def __init__(self, log: Any) -> None:
        self.commands = self.gateway_messages = 0
        self.decisions: Counter[str] = Counter()
        self.by_zone, self.by_service = NamedCounts(), NamedCounts()
        self.ended: Counter[str] = Counter()
        self.invalid: Counter[str] = Counter()
        self.ignored: Counter[str] = Counter()
        self.revenue = Revenue()
        self.qoe = self.hold_s = self.expected_requests = 0.0
        self.deadline_misses = self.degraded = self.clock_steps = self.plans = 0
        self.latency = Histogram()
        self.recent: deque[Lease | Decline] = deque(maxlen=_RECENT)
        self.last_hour, self.failures = LastHour(), WorkerFailures()
        self.vmis_in_service = 0
        self.changed_at: dict[str, float] = {}
        """When what each node has for sale last changed, if this process saw that."""
        self.degraded_at: dict[str, float] = {}
        """By live lease."""
        self._settled_decisions: dict[str, int] = {}
        self._settled_revenue: dict[str, float] = {}
        self._settled_s = self._recorded_s = self._followed_s = self._next_turn_s = 0.0
        self._wall = 0.0
        self._leased = self._idle_declines = 0
        self._leased_vmi_s = 0.0
        self._bad_messages = LogThrottle(log.warning, "bad message", most=5)
        self._node_changes = LogThrottle(log.info, "a node changed state", most=100)
        self._failed_workers = LogThrottle(log.warning, "a worker failed", most=5)

    def take_over(self, state: State, claim: Claim) -> None:
        self.revenue.take_over(claim.snapshot.leases, claim.snapshot.progress)
        self.last_hour = LastHour(claim.minutes)
        past = self.last_hour.until(state.wall)
        self.failures = WorkerFailures(past[-1].failures if past else None)
        self.changed_at, self.degraded_at = {}, {}
        self._settled_s = self._followed_s = self._next_turn_s = self._recorded_s = state.now
        self._leased, self._leased_vmi_s = len(state.inventory.leases), 0.0
        self._follow_fleet(state.inventory)

    def count_messages(self, deliveries: Sequence[Delivery]) -> None:
        self.commands += len(deliveries)
        self.gateway_messages += [each.address.channel for each in deliveries].count("requests")

    def count_batch(self, events: list[Event], state: State) -> None:
        """`state` is as the batch left it."""
        inventory, now = state.inventory, state.now
        self._wall, priced_out = state.wall, self.decisions.get("below_threshold", 0)
        self.by_zone.follow(inventory.zones)
        self.by_service.follow(inventory.services)
        self.count(events)
        self._leased_vmi_s += self._leased * (now - self._followed_s)
        self._leased, self._followed_s = len(inventory.leases), now
        if 2 * self._leased <= self.vmis_in_service:
            self._idle_declines += self.decisions.get("below_threshold", 0) - priced_out
        if now >= self._next_turn_s:
            self._next_turn_s = now + _SETTLE_EVERY_S
            self.revenue.accrue_some(state)
            self.settle(state)

    def count(self, events: list[Event]) -> None:
        for event in events:
            if type(event) is Send:
                if type(event.message) is Error:
                    self._count_error(event.address.name, event.message)
                elif type(event.message) is Degraded:
                    self.degraded += 1
                    self.degraded_at[event.message.lease_id] = self._wall
            elif type(event) is Decline:
                self._count_decision(event, event.reason, "declined")
            elif type(event) is LeaseGranted:
                lease = event.lease
                self._count_decision(lease, "granted", "granted")
                self.revenue.count_grant(lease)
                self.qoe += lease.qoe
                self.deadline_misses += lease.delay_ms > lease.deadline_ms
            elif type(event) is LeaseEnded:
                self._count_end(event.lease)
            elif type(event) is Shed:
                self.decisions["overloaded"] += 1
            elif type(event) is Ignored:
                self._count_ignored(event)
            elif type(event) is Change:
                self._count_change(event)
            elif type(event) is NodeForgotten:
                self.changed_at.pop(event.node, None)

    def settle(self, state: State) -> None:
        """Bring what was expected, and the last hour, up to the region's time."""
        inventory, wall = state.inventory, state.wall
        passed_s = max(state.now - self._settled_s, 0.0)
        self._settled_s += passed_s
        if not state.config.winding_down:
            self.revenue.expect(inventory, wall - passed_s, wall)
            self.expected_requests += _expected_requests(inventory, wall - passed_s, wall)
        minute = self.last_hour.minute_at(wall)
        add_growth(minute.decisions, self.decisions, self._settled_decisions)
        add_growth(minute.revenue, self.revenue.earned_in, self._settled_revenue)
        minute.idle_declines += self._idle_declines
        minute.served_s += passed_s
        minute.leased_vmi_s += self._leased_vmi_s
        minute.in_service_vmi_s += self.vmis_in_service * passed_s
        minute.failures = self.failures.going_on(wall)
        self._idle_declines, self._leased_vmi_s = 0, 0.0
        self._follow_fleet(inventory)

    def minutes_to_record(self, state: State, *, last: bool) -> list[MinuteRow]:
        if state.now - self._recorded_s < _RECORD_EVERY_S and not last:
            return []
        self._recorded_s = state.now
        self.settle(state)
        return self.last_hour.take_unrecorded(state.region)

    def _follow_fleet(self, inventory: Inventory) -> None:
        reserved = (inventory.supply_of(v.node).sells(v.name) for v in inventory.config.reserved)
        self.vmis_in_service = inventory.in_service.count(True) + sum(reserved)

    def _count_decision(self, decision: Lease | Decline, outcome: str, kind: str) -> None:
        self.decisions[outcome] += 1
        self.recent.append(decision)
        if decision.zone is not None:
            self.by_zone.add(decision.zone, kind)
        self.by_service.add(decision.service or DEFAULT_SERVICE, kind)

    def _count_end(self, lease: Lease) -> None:
        self.ended[lease.end_reason or ""] += 1
        self.hold_s += max((lease.ended_at or 0.0) - lease.granted_at, 0.0)
        self.revenue.count_end(lease)
        if lease.degraded:
            self.degraded_at.pop(lease.lease_id, None)
        if lease.end_cause == "failed" and lease.end_reason == "node_released":
            self.by_service.add(lease.service or DEFAULT_SERVICE, "failed")
            self.failures.add(lease)
            place = {"node": lease.node, "vmi": lease.vmi, "service": lease.service}
            self._failed_workers.log(**place, gateway=lease.gateway, cause=lease.end_detail)

    def _count_change(self, change: Change) -> None:
        if change.node is None:
            self.plans += 1
            return
        self._node_changes.log(node=change.node, state=change.body)
        if change.body != FORGOTTEN:
            self.changed_at[change.node] = change.at

    def _count_error(self, gateway: str, error: Error) -> None:
        self.invalid[error.code] += 1
        self._bad_messages.log(sender=gateway, reason=error.code, cause=error.message)

    def _count_ignored(self, event: Ignored) -> None:
        self.ignored[event.reason] += 1
        if event.code is not None:
            self.invalid[event.code] += 1
        self._bad_messages.log(sender=event.sender[:128], reason=event.reason, cause=event.cause)


def _expected_requests(inventory: Inventory, since: float, until: float) -> float:
    if inventory.plan is None:
        return 0.0
    market, start = inventory.plan.market, inventory.window_start
    if market.window_s is None:
        return market.rates_per_s[0] * (until - since)
    first, first_s = divmod(since - start, market.window_s)
    last, last_s = divmod(until - start, market.window_s)
    left = market.arrivals_left
    return max((last - first) * left(0) + left(first_s) - left(last_s), 0)
