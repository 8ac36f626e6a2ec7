"""A learning region in virtual time, with ten honest gateways and some that play tricks on it."""

import math
import random
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from heapq import heappop, heappush
from itertools import count

from broker.allocator.allocator import Allocator
from broker.allocator.charges import final_amount
from broker.allocator.commands import Command, Configure, FromGateway, FromNode, ReviewDemand
from broker.allocator.events import LeaseEnded, LeaseGranted
from broker.allocator.inventory import Need
from broker.allocator.plan_inputs import PlanInputs
from broker.allocator.records import Lease
from broker.config.model import Billing, DemandConfig, RegionConfig, Vmi
from broker.planning.plans import build_quick_plan
from fogwire.messages import Allocate, Cancel, Prefer, Release, ReportReady, Up

HOLD_S = 60.0
BY_THE_HOUR = Billing("EUR", per_s=3600.0)
NODES = ("a", "b", "c", "d")


def region_of(billing: Billing | None, slowest_ms: float = 4.0) -> RegionConfig:
    """Twenty VMIs, from 2 ms up."""
    delays_ms = [2 * (slowest_ms / 2) ** (number / 19) for number in range(20)]
    vmis = tuple(Vmi(NODES[n // 5], f"v{n}", delay_ms) for n, delay_ms in enumerate(delays_ms))
    demand = DemandConfig(learn=True)
    return RegionConfig(name="plant", policy="steady", demand=demand, vmis=vmis, billing=billing)


@dataclass(frozen=True)
class Trick:
    """One gateway's behaviour. Amounts of requests are multiples of the honest gateways' own."""

    requests: float = 0.05
    deadline_ms: float = 5.0
    max_price: float | None = None
    hold_s: float = HOLD_S
    prefer: Prefer = "speed"
    avoid: tuple[str, ...] = ()
    again: bool = False
    cancels: bool = False
    gets_ready: bool = True
    keeps: int = 0
    """It holds its first few leases for ever."""
    walks_above: float = math.inf
    """It looks at a quote first, and asks only if that is no dearer, or is a decline."""
    bursts: int = 0
    """It sends all its requests in so many short spells."""
    from_share: float = 0.0
    """When it begins, as a share of the run. If negative, it is there before the others."""


@dataclass
class Tally:
    """Of the honest gateways (True), and of the others. An unbilled lease counts as if by time."""

    grants: Counter[bool] = field(default_factory=Counter)
    paid: dict[bool, float] = field(default_factory=lambda: {True: 0.0, False: 0.0})
    held_s: dict[bool, float] = field(default_factory=lambda: {True: 0.0, False: 0.0})


class Plant:
    def __init__(self, region: RegionConfig) -> None:
        self.inputs, self.tally, self.now = PlanInputs(region), Tally(), 0.0
        self._ids, self._changes = map(str, count()), self.inputs.changes
        self._ends: list[tuple[float, str, FromGateway]] = []
        wanted = self.inputs.wanted()
        self._plan = build_quick_plan(wanted)
        self.allocator = Allocator(
            Configure(wanted, self._plan), 0.0, None, self._ids.__next__, plan_inputs=self.inputs
        )
        for node in NODES:
            self.handle(FromNode(node, Up(reports_ready=True)))

    def handle(self, command: Command) -> Lease | None:
        granted = None
        for event in self.allocator.handle(command, self.now):
            if isinstance(event, LeaseGranted):
                granted = event.lease
                self.tally.grants[granted.gateway.startswith("honest")] += 1
            elif isinstance(event, LeaseEnded):
                lease, honest = event.lease, event.lease.gateway.startswith("honest")
                held_s = self.now - lease.granted_at
                self.tally.held_s[honest] += held_s
                by_time = lease.price * held_s * (not lease.starting)
                self.tally.paid[honest] += final_amount(lease) if lease.currency else by_time
        return granted

    def advance(self, time_s: float) -> None:
        while self._ends and self._ends[0][0] <= time_s:
            self.now, _, ending = heappop(self._ends)
            self.handle(ending)
        self.now = time_s

    def ask(self, gateway: str, trick: Trick, hold_s: float) -> Lease | None:
        if trick.walks_above < math.inf:
            need = Need("mqtt", gateway, trick.deadline_ms)
            quoted = self.allocator.state.inventory.judge(need, self.now)
            if not isinstance(quoted, str) and quoted.price > trick.walks_above:
                return None
        request = Allocate(
            request_id=next(self._ids),
            deadline_ms=trick.deadline_ms,
            max_price=trick.max_price,
            prefer=trick.prefer,
            avoid=trick.avoid,
            again=trick.again,
        )
        if lease := self.handle(FromGateway("mqtt", gateway, request)):
            if trick.gets_ready:
                self.handle(FromNode(lease.node, ReportReady(lease_id=lease.lease_id)))
            cancel, release = Cancel(request_id=lease.request_id), Release(lease_id=lease.lease_id)
            ending = FromGateway("mqtt", gateway, cancel if trick.cancels else release)
            heappush(self._ends, (self.now + hold_s, lease.lease_id, ending))
        self.handle(ReviewDemand())
        if self.inputs.changes != self._changes:
            wanted, self._changes = self.inputs.wanted(), self.inputs.changes
            self._plan = build_quick_plan(wanted, self._plan.tuning)
            self.handle(Configure(wanted, self._plan))
        return lease


def play(
    region: RegionConfig,
    tricks: Sequence[Trick] = (),
    *,
    load: float = 20.0,
    requests: int = 3000,
    seed: int = 0,
) -> Tally:
    """The honest gateways ask for 50 to 200 ms, and in the same way whatever the tricks are."""
    dice, span_s = random.Random(seed), requests * HOLD_S / load
    asks = [
        (
            span_s + dice.uniform(0, span_s),
            f"honest-{dice.randrange(10)}",
            Trick(deadline_ms=dice.uniform(50, 200)),
            dice.expovariate(1 / HOLD_S),
        )
        for _ in range(requests)
    ]
    for number, trick in enumerate(tricks):
        length = 1 - trick.from_share
        for _ in range(round(trick.requests * requests * length)):
            at = dice.random()
            if trick.bursts:
                at = (dice.randrange(trick.bursts) + at / 20) / trick.bursts
            time_s = span_s * (1 + trick.from_share + at * length)
            asks.append((time_s, f"other-{number}", trick, trick.hold_s))
    plant, kept = Plant(region), Counter[str]()
    for time_s, gateway, trick, hold_s in sorted(asks, key=lambda ask: ask[0]):
        plant.advance(time_s)
        for_ever_s = 2 * span_s - time_s if kept[gateway] < trick.keeps else 0.0
        kept[gateway] += bool(plant.ask(gateway, trick, for_ever_s or hold_s))
    plant.advance(3 * span_s)
    return plant.tally
