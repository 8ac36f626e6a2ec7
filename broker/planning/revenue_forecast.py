"""What a configuration would earn, and what its author may have overlooked."""

import math
from collections.abc import Iterator
from statistics import fmean

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from broker.config.model import RegionConfig
from broker.config.units import SECONDS, format_duration, format_rate
from broker.planning.plans import build_plan
from policy import Market
from policy.price_plan import PricePlan

NO_VMIS = "it has no VMIs until its nodes announce them"


class RevenueForecast(Struct, frozen=True, kw_only=True):
    """What depends on VMIs that are still to be announced, or on a demand to be learnt, is None."""

    policy: str
    deadlines: str
    objective: str
    learning: bool
    open_fleet: bool
    nodes: int
    vmis: int
    fastest_ms: float | None
    slowest_ms: float | None
    rate_per_s: float | None
    """The mean, where there is a profile."""
    expected_revenue: float | None = None
    """Of `period_s`: a window that starts with every VMI free, or an hour under `steady`."""
    expected_qoe: float | None = None
    """Only where that is the objective."""
    period_s: float
    currency: str | None
    price_period_s: float | None
    notes: tuple[str, ...] = ()


def period_of(region: RegionConfig) -> float:
    """The time for which a region's earnings are stated."""
    return region.window_s if region.policy == "window" and region.window_s else SECONDS["h"]


def money_of(region: RegionConfig) -> tuple[str | None, float | None]:
    """The currency, and the time held that a price pays for. With None, it pays for a lease."""
    return (region.billing.currency, region.billing.per_s) if region.billing else (None, None)


def mean_periods(
    region: RegionConfig, plan: PricePlan | None = None, *, with_minimum: bool = True
) -> float:
    """How many times its price a mean lease is billed, if holds are exponential.

    Give the plan where services' holds may differ.
    """
    billing = region.billing
    holds = plan.revenue_by_hold if plan else {region.demand.mean_hold_s: 1.0}
    if billing is None or billing.per_s is None or None in holds:
        return 1.0
    least_s = billing.minimum_s * with_minimum
    billed_s = (
        share * (least_s + hold_s * math.exp(-least_s / hold_s))
        for hold_s, share in holds.items()
        if hold_s
    )
    return sum(billed_s) / billing.per_s


def expected_revenue(region: RegionConfig, plan: PricePlan, from_s: float, to_s: float) -> float:
    """What would be billed between two times, counted from the first window's start."""
    return plan.expected_revenue_between(from_s, to_s) * mean_periods(region, plan)


def outlook_of(region: RegionConfig) -> RevenueForecast:
    vmis, demand, period_s = region.vmis, region.demand, period_of(region)
    currency, price_period_s = money_of(region)
    outlook = RevenueForecast(
        policy=region.policy,
        deadlines=region.deadlines,
        objective=region.objective,
        learning=demand.learn,
        open_fleet=region.open_fleet,
        nodes=len({vmi.node for vmi in vmis}),
        vmis=len(vmis),
        fastest_ms=vmis[0].delay_ms if vmis else None,
        slowest_ms=vmis[-1].delay_ms if vmis else None,
        rate_per_s=fmean(demand.rates_per_s) if demand.rates_per_s else None,
        period_s=period_s,
        currency=currency,
        price_period_s=price_period_s,
    )
    if not vmis:
        return replace(outlook, notes=(f"{NO_VMIS}, so there is no revenue to foresee",))
    if not demand.is_complete:
        advice = "`fogbroker simulate --trace` shows what it would earn from a log of requests"
        return replace(outlook, notes=(f"its revenue depends on what it learns; {advice}",))
    plan, cycle_s = build_plan(region), region.window_s or period_s
    cycles = period_s / cycle_s
    if region.objective == "qoe":
        qoe = plan.expected_qoe_between(0.0, cycle_s) * mean_periods(region, with_minimum=False)
        outlook = replace(outlook, expected_qoe=qoe * cycles)
    revenue = expected_revenue(region, plan, 0.0, cycle_s) * cycles
    notes = (*plan.market.demand.notes, *_notes(region, plan.market))
    return replace(outlook, expected_revenue=revenue, notes=notes)


def describe_region(region: RegionConfig) -> str:
    rates, vmis = region.demand.rates_per_s, len(region.vmis)
    nodes = len({vmi.node for vmi in region.vmis})
    fleet = f"{vmis:,} VMI{'s' * (vmis > 1)} on {nodes:,} node{'s' * (nodes > 1)}"
    if region.open_fleet:
        fleet = f"an open fleet{f' that starts with {fleet}' * bool(vmis)}"
    rate = f"{format_rate(fmean(rates))}{' on average' * (len(rates) > 1)}" if rates else ""
    demand = f"requests at {rate}"
    if region.demand.learn:
        demand = f"learns its demand{f' from a guess of {rate}' * bool(rates)}"
    objective = " for the most QoE" * (region.objective == "qoe")
    return f"{fleet}, {region.policy} policy{objective}, {region.deadlines} deadlines, {demand}"


def _notes(region: RegionConfig, market: Market) -> Iterator[str]:
    too_urgent = float(market.demand.share_from(np.array([market.qualities[0] * (1 + 1e-9)]))[0])
    if region.deadlines == "soft":
        yield 'with deadlines = "soft", a grant may be slower than the deadline'
    elif too_urgent >= 0.005:
        yield (
            f"{too_urgent:.0%} of requests need less than the fastest VMI's "
            f"{market.delays_ms[0]:g} ms, and will be declined as deadline_infeasible"
        )
    hold_s = region.demand.mean_hold_s
    if region.policy == "window" and hold_s and region.window_s and hold_s < region.window_s / 2:
        yield (
            f"leases last {format_duration(hold_s)}, but the window policy is made for leases that "
            'last it out; policy = "steady" plans for releases'
        )
    if hold_s and region.max_hold_s and region.max_hold_s < hold_s:
        yield "max_hold is shorter than mean_hold, so leases cannot last as long as is planned for"
