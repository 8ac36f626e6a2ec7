"""What a configuration would earn, and what its author may have overlooked."""

from collections.abc import Iterator
from statistics import fmean

import numpy as np
from msgspec import Struct

from broker.config.model import RegionConfig
from broker.config.units import SECONDS, format_duration, format_rate
from broker.planning.plans import build_plan
from policy import Market


class Outlook(Struct, frozen=True, kw_only=True):
    policy: str
    deadlines: str
    nodes: int
    vmis: int
    fastest_ms: float
    slowest_ms: float
    rate_per_s: float
    """The mean, where there is a profile."""
    expected_revenue: float
    """Of `period_s`: a window that starts with every VMI free, or an hour under `steady`."""
    period_s: float
    notes: tuple[str, ...]


def period_of(region: RegionConfig) -> float:
    """The time for which a region's earnings are stated."""
    return region.window_s if region.policy == "window" and region.window_s else SECONDS["h"]


def outlook_of(region: RegionConfig) -> Outlook:
    plan = build_plan(region)
    market = plan.market
    period_s = period_of(region)
    cycle_s = region.window_s or period_s
    return Outlook(
        policy=region.policy,
        deadlines=region.deadlines,
        nodes=len({vmi.node for vmi in region.vmis}),
        vmis=len(region.vmis),
        fastest_ms=market.delays_ms[0],
        slowest_ms=market.delays_ms[-1],
        rate_per_s=fmean(market.rates_per_s),
        expected_revenue=plan.expected_revenue_between(0.0, cycle_s) * period_s / cycle_s,
        period_s=period_s,
        notes=(*market.demand.notes, *_notes(region, market)),
    )


def describe_region(region: RegionConfig) -> str:
    rates = region.demand.rates_per_s
    nodes = len({vmi.node for vmi in region.vmis})
    return (
        f"{len(region.vmis):,} VMI{'s' * (len(region.vmis) > 1)} on {nodes:,} "
        f"node{'s' * (nodes > 1)}, {region.policy} policy, {region.deadlines} deadlines, "
        f"requests at {format_rate(fmean(rates))}{' on average' * (len(rates) > 1)}"
    )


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
