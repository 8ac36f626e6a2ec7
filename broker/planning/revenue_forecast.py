"""What a configuration would earn, and what its author may have overlooked."""

import math
from collections import defaultdict
from collections.abc import Iterator
from statistics import fmean

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from broker.config.model import RegionConfig, Vmi
from broker.config.services import with_worths
from broker.config.units import SECONDS, format_duration, format_rate
from broker.config.vmi_limits import whole_delay_ms
from broker.planning.plans import build_plan
from policy import Market
from policy.price_plan import PricePlan
from policy.units import urgency_of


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
    zones: list[str]
    services: list[str]
    reserved_vmis: int
    """They are counted in `vmis`, and not in the revenue."""
    floor: float | None
    ceiling: float | None


def period_of(region: RegionConfig) -> float:
    """The time for which a region's earnings are stated."""
    return region.window_s if region.policy == "window" and region.window_s else SECONDS["h"]


def money_of(region: RegionConfig) -> tuple[str | None, float | None]:
    """The currency, and the time held that a price pays for. With None, it pays for a lease."""
    return (region.billing.currency, region.billing.per_s) if region.billing else (None, None)


def bounds_of(region: RegionConfig) -> tuple[float | None, float | None]:
    return (region.billing.floor, region.billing.ceiling) if region.billing else (None, None)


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


def forecast_of(region: RegionConfig) -> RevenueForecast:
    vmis, demand, period_s = region.all_vmis, region.demand, period_of(region)
    (currency, price_period_s), (floor, ceiling) = money_of(region), bounds_of(region)
    delays_ms = [each for vmi in vmis for each in delay_range_ms(region, vmi)]
    forecast = RevenueForecast(
        policy=region.policy,
        deadlines=region.deadlines,
        objective=region.objective,
        learning=demand.learn,
        open_fleet=region.open_fleet,
        nodes=len({vmi.node for vmi in vmis}),
        vmis=len(vmis),
        fastest_ms=min(delays_ms, default=None),
        slowest_ms=max(delays_ms, default=None),
        rate_per_s=fmean(demand.rates_per_s) if demand.rates_per_s else None,
        period_s=period_s,
        currency=currency,
        price_period_s=price_period_s,
        zones=sorted(region.zone_names()),
        services=sorted(region.service_names()),
        reserved_vmis=len(region.reserved),
        floor=floor,
        ceiling=ceiling,
    )
    notes = (*_money_notes(region), *_reach_notes(region))
    if not region.vmis:
        return replace(
            forecast, notes=(f"{why_no_plan(region)}, so there is no revenue to foresee", *notes)
        )
    if not demand.is_complete:
        advice = "`fogbroker simulate --trace` shows what it would earn from a log of requests"
        return replace(forecast, notes=(f"its revenue depends on what it learns; {advice}", *notes))
    plan, cycle_s = build_plan(with_worths(region, {})), region.window_s or period_s
    cycles = period_s / cycle_s
    if region.objective == "qoe":
        qoe = plan.expected_qoe_between(0.0, cycle_s) * mean_periods(region, with_minimum=False)
        forecast = replace(forecast, expected_qoe=qoe * cycles)
    revenue = expected_revenue(region, plan, 0.0, cycle_s) * cycles
    notes = (*plan.market.demand.notes, *_demand_notes(region, plan.market), *notes)
    return replace(forecast, expected_revenue=revenue, notes=notes)


def why_no_plan(region: RegionConfig) -> str:
    if region.open_fleet:
        return (
            f"it has no {'unreserved ' * bool(region.reserved)}VMIs until its nodes announce them"
        )
    return "all its VMIs are reserved"


def describe_region(region: RegionConfig) -> str:
    rates, vmis = region.demand.rates_per_s, len(region.all_vmis)
    reserved = f" ({len(region.reserved):,} reserved)" * bool(region.reserved)
    nodes = len({vmi.node for vmi in region.all_vmis})
    fleet = f"{_counted(vmis, 'VMI')}{reserved} on {_counted(nodes, 'node')}"
    for names, noun in ((region.zone_names(), "zone"), (region.service_names(), "service")):
        fleet += f", {_counted(len(names), noun)}" * bool(names)
    if region.open_fleet:
        fleet = f"an open fleet{f' that starts with {fleet}' * bool(vmis)}"
    rate = f"{format_rate(fmean(rates))}{' on average' * (len(rates) > 1)}" if rates else ""
    demand = f"requests at {rate}"
    if region.demand.learn:
        demand = f"learns its demand{f' from a guess of {rate}' * bool(rates)}"
    objective = " for the most QoE" * (region.objective == "qoe")
    return f"{fleet}, {region.policy} policy{objective}, {region.deadlines} deadlines, {demand}"


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def delay_range_ms(
    region: RegionConfig, vmi: Vmi, service: str | None = None
) -> tuple[float, float]:
    """The least and the most over the zones, for one service or for them all."""
    if vmi.services_ms is None:
        return vmi.delay_ms, vmi.delay_ms
    nearest_ms = min(region.zones.get(vmi.node, {}).values(), default=vmi.rtt_ms)
    added_ms = [vmi.services_ms[service]] if service else list(vmi.services_ms.values())
    return whole_delay_ms(nearest_ms, min(added_ms)), whole_delay_ms(vmi.rtt_ms, max(added_ms))


def _money_notes(region: RegionConfig) -> Iterator[str]:
    if region.billing and region.demand.learn and region.billing.floor is None:
        yield (
            "it learns its demand and has no floor, so its first leases, and those of quiet times, "
            "may cost almost nothing for as long as they last; set `floor` in its billing"
        )


def _reach_notes(region: RegionConfig) -> Iterator[str]:
    """In an open fleet, a node that is still to come may close the gap."""
    zones, reached = region.zone_names(), defaultdict[str, set[str]](set)
    for node, *services in {(vmi.node, *(vmi.services_ms or ())) for vmi in region.all_vmis}:
        for service in services:
            reached[service].update(region.zones.get(node, zones))
    for service in () if region.open_fleet else sorted(region.service_names()):
        if cut_off := sorted(zones - reached[service]):
            names = ", ".join(cut_off)
            yield f"no VMI runs {service} for {names}, whose requests for it get no_match"


def _demand_notes(region: RegionConfig, market: Market) -> Iterator[str]:
    fastest_ms = min(delay_range_ms(region, vmi)[0] for vmi in region.vmis)
    too_urgent = market.demand.share_from(
        np.array([urgency_of(fastest_ms, region.eta)]) * (1 + 1e-9)
    ).item()
    if region.deadlines == "soft":
        yield 'with deadlines = "soft", a grant may be slower than the deadline'
    elif too_urgent >= 0.005:
        yield (
            f"{too_urgent:.0%} of requests need less than the fastest VMI's "
            f"{fastest_ms:g} ms, and will be declined as deadline_infeasible"
        )
    hold_s = region.demand.mean_hold_s
    if region.policy == "window" and hold_s and region.window_s and hold_s < region.window_s / 2:
        yield (
            f"leases last {format_duration(hold_s)}, but the window policy is made for leases that "
            'last it out; policy = "steady" plans for releases'
        )
    if hold_s and region.max_hold_s and region.max_hold_s < hold_s:
        yield "max_hold is shorter than mean_hold, so leases cannot last as long as is planned for"
