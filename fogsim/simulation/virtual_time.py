"""Requests put to the service's own allocator, with a clock that jumps from one to the next."""

import csv
import dataclasses
from collections.abc import Callable
from heapq import heappop, heappush
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
from msgspec.structs import replace

from broker.allocator.allocator import Allocator
from broker.allocator.commands import Configure, FromGateway, ReviewDemand
from broker.allocator.events import LeaseGranted
from broker.allocator.plan_inputs import PlanInputs
from broker.allocator.records import Decline
from broker.config.market import market_of
from broker.config.model import RegionConfig
from broker.planning.plans import build_plan
from broker.reports.files import writing
from broker.sheets.text import without_formulas
from fogsim.simulation.placed_requests import SIMULATED_GATEWAY, PlacedRequests
from fogsim.simulation.replanning import Replanning
from fogwire.messages import Allocate, Release
from loadgen.traffic.traffic import Traffic
from policy.price_plan import PricePlan
from policy.strategies import DECLINED, Sales

_PROGRESS_EVERY = 10_000


@dataclasses.dataclass(frozen=True)
class Decisions:
    requests: PlacedRequests
    sales: Sales
    reasons: list[str]
    """Empty for a grant."""
    last_plan: PricePlan
    heard: dict[str, Any]
    """The learner's report at the end, with the number of `plans` that there were."""


class VirtualRegion:
    """Its gateways renew in time and release at `max_hold`, and are too many to meet a quota.

    With a plan it keeps to that. With none it learns its demand, afresh in each run.
    """

    def __init__(self, region: RegionConfig, plan: PricePlan | None) -> None:
        self._max_hold_s = region.max_hold_s or np.inf
        self._indices = {(vmi.node, vmi.name): index for index, vmi in enumerate(region.all_vmis)}
        self._region = replace(
            region,
            window_start=0.0,
            lease_ttl_s=None,
            max_hold_s=None,
            max_leases_per_gateway=None,
        )
        self._plan = plan
        self.planned = PlanInputs(self._region).wanted()
        """The region as it is first planned for, with the worth of each service."""
        self._market = plan.market if plan else market_of(self.planned)

    def requests(self, traffic: Traffic) -> PlacedRequests:
        # Rounded, so that a lease from 0.1 s for 0.2 s is over when a request comes at 0.3 s.
        ends_s = np.round(traffic.times_s + np.minimum(traffic.holds_s, self._max_hold_s), 6)
        return PlacedRequests(
            self._market, traffic.times_s, traffic.deadlines_ms, ends_s, traffic.places
        )

    def decide(self, requests: PlacedRequests, advance: Callable[[float], None]) -> Decisions:
        """Start with every VMI free. `advance` is told each further share that is decided."""
        lease_ids = map(str, count())
        plan_inputs, replanning = PlanInputs(self._region), Replanning()
        wanted, changes = plan_inputs.wanted(), plan_inputs.changes
        review = ReviewDemand(recorded=False)
        plan = self._plan or replanning.plan_for(wanted, 0)
        allocator = Allocator(
            Configure(wanted, plan), 0.0, new_lease_id=lease_ids.__next__, plan_inputs=plan_inputs
        )
        sales, reasons = Sales.none(len(requests)), [""] * len(requests)
        ends: list[tuple[float, str, str]] = []
        numbers = requests.times_s.data, requests.deadlines_ms.data, requests.ends_s.data
        rows = zip(*numbers, *requests.places.columns(len(requests)), strict=True)
        for request, (now, deadline_ms, end_s, zone, service, sender) in enumerate(rows):
            while ends and ends[0][0] <= now:
                ended_s, lease_id, holder = heappop(ends)
                allocator.handle(FromGateway("mqtt", holder, Release(lease_id=lease_id)), ended_s)
            gateway = sender or SIMULATED_GATEWAY
            message = Allocate(
                request_id=str(request), deadline_ms=deadline_ms, zone=zone, service=service
            )
            for event in allocator.handle(FromGateway("mqtt", gateway, message), now):
                if isinstance(event, LeaseGranted):
                    lease = event.lease
                    sales.vmis[request] = self._indices[lease.node, lease.vmi]
                    sales.prices[request] = lease.price
                    heappush(ends, (end_s, lease.lease_id, gateway))
                elif isinstance(event, Decline):
                    reasons[request] = event.reason
            allocator.handle(review, now)
            if plan_inputs.changes != changes and self._plan is None:
                wanted, changes = plan_inputs.wanted(), plan_inputs.changes
                plan = replanning.plan_for(wanted, request + 1)
                allocator.handle(Configure(wanted, plan), now)
            elif request == replanning.tuned_from:
                plan = build_plan(wanted)
                allocator.handle(Configure(wanted, plan), now)
            if (request + 1) % _PROGRESS_EVERY == 0:
                advance(_PROGRESS_EVERY / len(requests))
        advance(len(requests) % _PROGRESS_EVERY / len(requests) if len(requests) else 1.0)
        heard = plan_inputs.learner.report() | {"plans": replanning.plans or 1}
        if self._plan is None:
            requests = dataclasses.replace(requests, market=plan.market)
        return Decisions(requests, sales, reasons, plan, heard)


def write_decisions(path: Path, region: RegionConfig, decisions: Decisions) -> None:
    names = [(without_formulas(vmi.node), without_formulas(vmi.name)) for vmi in region.all_vmis]
    requests, sales = decisions.requests, decisions.sales
    with writing(path), path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(("time", "deadline_ms", "type", "reason", "node", "vmi", "price"))
        for time_s, deadline_ms, reason, vmi, price in zip(
            requests.times_s.data,
            requests.deadlines_ms.data,
            decisions.reasons,
            sales.vmis.data,
            sales.prices.data,
            strict=True,
        ):
            if vmi == DECLINED:
                writer.writerow((time_s, deadline_ms, "declined", reason, "", "", ""))
            else:
                writer.writerow(
                    (
                        time_s,
                        deadline_ms,
                        "granted",
                        "",
                        *names[vmi],
                        np.format_float_positional(price, trim="0"),
                    )
                )
