"""A simulation: every strategy on the same requests, run after run."""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain
from statistics import fmean
from typing import Any, Literal

import numpy as np
from msgspec import Struct

from broker.allocator.plan_inputs import PlanInputs
from broker.config.model import RegionConfig
from broker.config.units import MAX_DURATION_S
from broker.errors import BadInputError
from broker.planning.plans import build_plan
from broker.planning.revenue_forecast import (
    expected_revenue,
    mean_periods,
    money_of,
    period_of,
    why_no_plan,
)
from fogsim.simulation.fixed_price import TUNING_REQUESTS
from fogsim.simulation.placed_requests import PlacedRequests
from fogsim.simulation.rivals import is_beyond_paper, rivals_for
from fogsim.simulation.scores import Score, Scores, Span
from fogsim.simulation.virtual_time import Decisions, VirtualRegion
from loadgen.traffic.places import draw_places, place_notes
from loadgen.traffic.traces import Trace
from loadgen.traffic.traffic import poisson_traffic, trace_traffic
from policy.price_plan import PricePlan

Progress = Callable[[float], None]
"""Told what share of the work is done."""

_WARM_UP_HOLDS, _SCORED_HOLDS = 5, 20
"""After five mean holds, under 1% of the effect of an empty start is left."""
_LEAST_REQUESTS_IN_A_RUN = 500
"""So that a quiet region's run is not mostly chance."""
_DEFAULT_REQUESTS, _MOST_DEFAULT_RUNS = 50_000, 200
"""Over all runs: a few seconds of work, for intervals of a percent or two."""
# The allocator takes about as long as this many of the other strategies.
_ALLOCATOR_WORK = 5


class StudySummary(Struct, frozen=True, kw_only=True):
    """Each total is of `period_s`: a window, an hour under `steady`, or a whole trace."""

    region: str
    policy: str
    deadlines: str
    source: str
    runs: int
    seed: int
    period_s: float
    requests: float
    expected_revenue: float | None
    """What the policy expects, where its suppositions are those of the simulation."""
    bound: float | None
    """On the expected revenue. Where `bound_on` is "qoe", it is `qoe_bound` in money."""
    strategies: dict[str, Score]
    posted_prices: dict[str, float]
    declined: dict[str, float]
    """The optimal strategy's declines, by reason."""
    notes: list[str]
    objective: str = "revenue"
    bound_on: Literal["revenue", "qoe"] | None = None
    qoe_bound: float | None = None
    currency: str | None = None
    price_period_s: float | None = None
    learnt: dict[str, Any] | None = None
    """What a region that learns made of a trace."""


@dataclass(frozen=True)
class Study:
    region: RegionConfig
    summary: StudySummary
    span: Span
    scores: dict[str, Scores]
    first_run: Decisions


def simulate_demand(
    region: RegionConfig,
    *,
    runs: int | None = None,
    seed: int = 0,
    duration_s: float | None = None,
    progress: Progress = lambda share: None,
) -> Study:
    """Poisson traffic from the region's demand. By default, as many runs as take a few seconds."""
    _check_fleet(region)
    if not region.demand.is_complete:
        raise BadInputError(
            f"region {region.name} learns its demand, so there is nothing to draw requests from: "
            f"give a --trace, or guess rate, mean_hold and deadlines_ms under "
            f"[regions.{region.name}.demand] with learn = true"
        )
    notes = ["the guess is taken to be right; with --trace the region learns"] * region.demand.learn
    span, starts_s = _span_of(region, duration_s)
    if runs is None:
        requests = fmean(region.demand.rates_per_s) * (span.to_s - starts_s)
        runs = min(_MOST_DEFAULT_RUNS, max(2, round(_DEFAULT_REQUESTS / max(requests, 1))))
    virtual = VirtualRegion(region, build_plan(PlanInputs(region).wanted()))

    def draw(run: int) -> PlacedRequests:
        traffic = poisson_traffic(region, span.to_s, np.random.default_rng([seed, run]))
        first = int(traffic.times_s.searchsorted(starts_s))
        return virtual.requests(traffic).part(slice(first, None))

    notes += place_notes(region, None, draw_places(region, 0, np.random.default_rng(seed)))
    contest = _Contest(region, virtual, span, seed)
    return contest.hold(map(draw, range(runs)), runs, progress, source="demand", notes=notes)


def simulate_trace(
    region: RegionConfig, trace: Trace, *, seed: int = 0, progress: Progress = lambda share: None
) -> Study:
    """The trace once, whole, starting with every VMI free."""
    _check_fleet(region)
    virtual = VirtualRegion(region, None if region.demand.learn else build_plan(region))
    requests = virtual.requests(trace_traffic(region, trace, seed))
    last_s = float(requests.times_s[-1])
    contest = _Contest(region, virtual, Span(0.0, last_s, last_s), seed)
    notes = [*_trace_notes(region, trace), *place_notes(region, trace, requests.places)]
    return contest.hold(iter([requests]), 1, progress, source="trace", notes=notes)


def _check_fleet(region: RegionConfig) -> None:
    if not region.vmis:
        raise BadInputError(
            f"region {region.name} cannot be simulated: {why_no_plan(region)}; list the ones to "
            f"expect under [regions.{region.name}.nodes.NODE], or in a `fleet` file"
        )


def _span_of(region: RegionConfig, duration_s: float | None) -> tuple[Span, float]:
    """The part of a run that is scored, and when its requests begin."""
    if duration_s is not None and duration_s <= 0:
        raise BadInputError("a run's duration must be above zero")
    demand, period_s = region.demand, period_of(region)
    cycle_s = region.window_s if region.policy == "window" or len(demand.rates_per_s) > 1 else None

    def whole_cycles(seconds: float) -> float:
        return math.ceil(seconds / cycle_s - 1e-9) * cycle_s if cycle_s else seconds

    if region.policy == "window":
        return Span(0.0, max(period_s, whole_cycles(duration_s or 0.0)), period_s), 0.0
    hold_s = demand.mean_hold_s or 0.0
    enough_s = max(_SCORED_HOLDS * hold_s, _LEAST_REQUESTS_IN_A_RUN / fmean(demand.rates_per_s))
    enough_s = min(enough_s, MAX_DURATION_S)
    from_s = whole_cycles(_WARM_UP_HOLDS * hold_s)
    span = Span(from_s, from_s + whole_cycles(duration_s or enough_s), period_s)
    return span, from_s - _WARM_UP_HOLDS * hold_s


def _trace_notes(region: RegionConfig, trace: Trace) -> Iterator[str]:
    requests = len(trace.times_s)
    yield from trace.assumptions
    if drawn := int(np.isnan(trace.deadlines_ms).sum()):
        yield f"{drawn:,} of {requests:,} deadlines are drawn from the region's demand"
    if drawn := int(np.isnan(trace.holds_s).sum()):
        how = "are drawn from its mean_hold" if region.demand.mean_hold_s else "last out the window"
        yield f"{drawn:,} of {requests:,} holds are not in the trace, and {how}"
    if region.demand.learn:
        return
    span_s = float(trace.times_s[-1] - trace.times_s[0])
    ratio = (requests - 1) / span_s / fmean(region.demand.rates_per_s) if span_s else 1.0
    if requests >= 30 and not 0.5 < ratio < 2:
        yield (
            f"the trace's rate is {ratio:,.4g} times the one that the policy planned for; "
            "`fogbroker fit` writes a demand that matches"
        )


@dataclass(frozen=True)
class _Contest:
    region: RegionConfig
    virtual: VirtualRegion
    span: Span
    seed: int

    def hold(
        self,
        runs: Iterator[PlacedRequests],
        count: int,
        progress: Progress,
        *,
        source: str,
        notes: list[str],
    ) -> Study:
        region, span = self.region, self.span
        sample = list(_first_runs(runs))
        rivals = rivals_for(region, sample, self.seed)
        scores = {name: Scores(span, self.virtual.planned) for name in ("optimal", *rivals.sellers)}
        outcomes: Counter[str] = Counter()
        first_run, done = None, 0.0

        def advance(work: float) -> None:
            nonlocal done
            done += work / (_ALLOCATOR_WORK + len(rivals.sellers)) / count
            progress(done)

        for requests in chain(sample, runs):
            decisions = self.virtual.decide(requests, lambda part: advance(part * _ALLOCATOR_WORK))
            first_run = first_run or decisions
            scores["optimal"].add(requests, decisions.sales)
            outcomes.update(decisions.reasons[requests.times_s.searchsorted(span.from_s) :])
            for name, sell in rivals.sellers.items():
                scores[name].add(requests, sell(decisions))
                advance(1)
        assert first_run is not None, "there is at least one run"

        plan, heard = first_run.last_plan, first_run.heard
        as_planned = source == "demand" and self._leases_are_as_planned()
        expected = expected_revenue(region, plan, span.from_s, span.to_s)
        bound = plan.bound() if as_planned and _has_bound(region, plan) else None
        qoe_bound = None
        if bound is not None and plan.bound_is_on_qoe:
            qoe_bound = bound / region.price_scale * mean_periods(region, with_minimum=False)
        if region.reserved and sample[0].places.gateways is None:
            notes.append(
                "reserved VMIs go only to the gateways that a trace's `gateway` column names"
            )
        if source == "trace" and heard["misfit"]:
            notes.append(heard["misfit"])
        if region.max_leases_per_gateway:
            notes.append("max_leases_per_gateway is not applied to simulated requests")
        summary = StudySummary(
            region=region.name,
            policy=region.policy,
            deadlines=region.deadlines,
            source=source,
            runs=count,
            seed=self.seed,
            period_s=span.period_s,
            requests=outcomes.total() * span.scale / count,
            expected_revenue=expected * span.scale if as_planned else None,
            bound=bound and bound * mean_periods(region),
            strategies={name: tally.score() for name, tally in scores.items()},
            posted_prices=rivals.posted_prices,
            declined={why: n * span.scale / count for why, n in sorted(outcomes.items()) if why},
            notes=[*plan.market.demand.notes, *notes],
            objective=region.objective,
            bound_on=None if bound is None else "revenue" if qoe_bound is None else "qoe",
            qoe_bound=qoe_bound,
            currency=money_of(region)[0],
            price_period_s=money_of(region)[1],
            learnt=heard if source == "trace" and region.demand.learn else None,
        )
        return Study(region, summary, span, scores, first_run)

    def _leases_are_as_planned(self) -> bool:
        """The plan ignores `max_hold`, so its figures stand only if few leases reach that."""
        hold_s = self.region.demand.mean_hold_s
        longest_s = _WARM_UP_HOLDS * hold_s if hold_s else self.span.period_s
        return (self.region.max_hold_s or math.inf) >= longest_s


def _has_bound(region: RegionConfig, plan: PricePlan) -> bool:
    """The paper's policy is its own bound, and a floor can lift revenue past any."""
    if plan.market.floor and not plan.bound_is_on_qoe:
        return False
    return is_beyond_paper(region) or region.objective == "qoe"


def _first_runs(runs: Iterator[PlacedRequests]) -> Iterator[PlacedRequests]:
    """Take runs until there are enough requests to choose a price by."""
    taken = 0
    for requests in runs:
        yield requests
        taken += max(len(requests), 30)
        if taken >= TUNING_REQUESTS:
            return
