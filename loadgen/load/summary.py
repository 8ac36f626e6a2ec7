"""A run's figures, and its verdict."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice

import numpy as np
from hdrh.histogram import HdrHistogram
from msgspec import Struct

from fogwire.protocol.price_text import format_money, format_price
from loadgen.load.checks import leased_twice, revenue_bounds, unheard_by_nodes
from loadgen.load.metrics import Counters
from loadgen.load.node_watcher import Watcher
from loadgen.load.records import ERROR, Floats, Outcome

BEHIND_MS = 10.0
"""The generator fell behind if over 1% of its requests went later than this."""

_LONGEST_US = 86_400 * 10**6
_EXAMPLES = 3


@dataclass(frozen=True, kw_only=True)
class Limits:
    """What a run must meet, beside being correct."""

    p99_s: float | None = None
    gap_s: float | None = None
    lost: int = 0
    revenue: float | None = None


@dataclass(kw_only=True)
class Run:
    """Everything that was observed."""

    region: str
    start: float
    duration_s: float
    interrupted: bool
    outcomes: list[Outcome]
    watcher: Watcher | None
    counters: tuple[Counters, Counters] | None
    """The service's, before and after."""
    notes: list[str] = field(default_factory=list)

    def joined(self, name: str) -> Floats:
        """One of the outcomes' series of times, from every driver, counted from the start."""
        times: Floats = np.concatenate([getattr(outcome, name) for outcome in self.outcomes])
        return times - self.start


class Percentiles(Struct, frozen=True):
    p50: float
    p99: float
    p999: float
    max: float


class LoadSummary(Struct, kw_only=True):
    region: str
    duration_s: float
    rate_per_s: float
    sent: int
    granted: int
    declined: int
    errors: int
    lost: int
    reasons: dict[str, int]
    revoked: int
    revenue: float
    currency: str | None = None
    price_period_s: float | None = None
    """With one, prices are rates, and the revenue is for the time that the gateways saw."""
    service_revenue: float | None = None
    revenue_agrees: bool | None = None
    qoe: float
    deadline_misses: int
    latency_ms: Percentiles
    send_lag_ms: Percentiles
    fell_behind: bool
    longest_gap_s: float
    retries: int
    repeated: int
    overloaded: int
    reconnects: int
    contradictions: int
    leased_twice: int
    unheard_by_node: int | None = None
    left_behind: int
    interrupted: bool
    notes: list[str]
    failures: list[str]
    passed: bool = False

    @property
    def is_faulty(self) -> bool:
        """Whether the service was wrong, and not merely slow."""
        counts = (self.errors, self.contradictions, self.leased_twice, self.unheard_by_node)
        return any(counts) or self.revenue_agrees is False


def histogram_us(seconds: Floats) -> HdrHistogram:
    """To three significant figures."""
    histogram = HdrHistogram(1, _LONGEST_US, 3)
    micros = np.rint(seconds * 1e6).clip(0, _LONGEST_US).astype(np.int64)
    values, counts = np.unique(micros, return_counts=True)
    for value, count in zip(values.tolist(), counts.tolist(), strict=True):
        histogram.record_value(value, count)
    return histogram


def percentiles_ms(seconds: Floats) -> Percentiles:
    histogram = histogram_us(seconds)
    return Percentiles(*(histogram.get_value_at_percentile(p) / 1000 for p in (50, 99, 99.9, 100)))


def longest_gap_s(sent_s: Floats, answered_s: Floats) -> float:
    """The longest time in which some request was waiting and none was answered."""
    order = np.argsort(answered_s)
    answered_s = answered_s[order]
    waiting_since_s = np.minimum.accumulate(sent_s[order][::-1])[::-1]
    waiting_since_s[1:] = np.maximum(waiting_since_s[1:], answered_s[:-1])
    return float((answered_s - waiting_since_s).max(initial=0.0))


def summarise(run: Run, limits: Limits) -> LoadSummary:
    outcomes = run.outcomes
    scheduled_s, sent_s, answered_s = map(run.joined, ("scheduled_at", "sent_at", "answered_at"))
    answers = Counter(
        answer if answer is None or isinstance(answer, str) else True
        for outcome in outcomes
        for answer in outcome.answers
    )
    lost, granted = answers.pop(None, 0), answers.pop(True, 0)
    reasons = {str(reason): count for reason, count in answers.most_common()}
    errors = {reason: reasons.pop(reason) for reason in list(reasons) if reason.startswith(ERROR)}
    leases = [lease for outcome in outcomes for lease in outcome.leases]
    contradictions = [
        f"request {request} of {outcome.gateway_of(request)}: {cause}"
        for outcome in outcomes
        for request, cause in outcome.contradictions.items()
    ]
    doubled = list(leased_twice(outcomes, run.watcher).values())
    units = Counter((lease.currency, lease.period_s) for lease in leases if lease.price is not None)
    currency, period_s = max(units, key=units.__getitem__, default=(None, None))
    send_lag_ms = percentiles_ms(sent_s - scheduled_s)
    summary = LoadSummary(
        region=run.region,
        duration_s=run.duration_s,
        rate_per_s=len(sent_s) / run.duration_s if run.duration_s else 0.0,
        sent=len(sent_s),
        granted=granted,
        declined=sum(reasons.values()),
        errors=sum(errors.values()),
        lost=lost,
        reasons=reasons,
        revoked=sum(lease.ending not in (None, "released") for lease in leases),
        revenue=math.fsum(lease.seen_cost for lease in leases if lease.currency == currency),
        currency=currency,
        price_period_s=period_s,
        qoe=math.fsum(lease.qoe for lease in leases),
        deadline_misses=sum(not lease.meets_deadline for lease in leases),
        latency_ms=percentiles_ms(answered_s - scheduled_s),
        send_lag_ms=send_lag_ms,
        fell_behind=send_lag_ms.p99 > BEHIND_MS,
        longest_gap_s=longest_gap_s(sent_s, answered_s),
        retries=sum(outcome.retries for outcome in outcomes),
        repeated=sum(outcome.repeated for outcome in outcomes),
        overloaded=sum(outcome.overloaded for outcome in outcomes),
        reconnects=sum(end < math.inf for outcome in outcomes for _, end in outcome.outages),
        contradictions=len(contradictions),
        leased_twice=len(doubled),
        left_behind=sum(outcome.left_behind for outcome in outcomes),
        interrupted=run.interrupted,
        notes=list(run.notes),
        failures=[
            *_fault("requests with contradictory answers", contradictions),
            *_fault("VMIs leased twice", doubled),
            *(f"requests answered with {code}: {count:,}" for code, count in errors.items()),
        ],
    )
    if summary.fell_behind:
        summary.notes.append(
            f"the generator fell behind: 1% of requests went {send_lag_ms.p99:,.0f} ms or more "
            "late, and that is in the latency. Use more --processes, or another machine"
        )
    if unmatched := reasons.get("no_match"):
        summary.notes.append(
            f"{unmatched:,} requests asked for a service that no VMI runs from their zone; "
            "--zone and --service say what to ask for"
        )
    _check_nodes(run, summary)
    if any(other != currency for other, _ in units):
        summary.notes.append(
            "the currency changed during the run, so the revenue is only that of the commonest "
            "one, and was not compared"
        )
    else:
        _check_revenue(run, summary, unpriced=sum(lease.price is None for lease in leases))
    summary.failures += _missed_limits(summary, limits)
    summary.passed = not summary.failures
    return summary


def _fault(what: str, cases: Sequence[str]) -> Iterator[str]:
    if cases:
        yield f"{what}: {len(cases):,} ({'; '.join(islice(cases, _EXAMPLES))})"


def _check_nodes(run: Run, summary: LoadSummary) -> None:
    if run.watcher is None:
        return
    unheard, unchecked = unheard_by_nodes(run.outcomes, run.watcher)
    summary.unheard_by_node = len(unheard)
    cases = [f"lease {lease.lease_id}" for lease in unheard]
    summary.failures += _fault("grants that their node never heard of", cases)
    if unheard and not run.watcher.heard_anything:
        summary.notes.append(
            "nothing came on any node's topic. If nodes are on the other transport, name its "
            "server too; if this user may not read their topics, say --nodes ignore"
        )
    if unchecked:
        summary.notes.append(
            f"{unchecked:,} grants fell in an outage, so what their nodes heard is unknown"
        )


def _check_revenue(run: Run, summary: LoadSummary, unpriced: int) -> None:
    if unpriced:
        summary.notes.append(
            f"{unpriced:,} leases ended before their grants were heard, so their prices are unknown"
        )
    if run.counters is None:
        return
    before, after = run.counters
    if after.born != before.born or after.granted < before.granted:
        summary.notes.append("revenue was not compared: the service's counters began again")
        return
    theirs = summary.service_revenue = after.revenue - before.revenue
    least, most = revenue_bounds(run.outcomes)
    slack = max(1e-9 * theirs, 1e-12 * after.revenue)
    if least - slack <= theirs <= most + slack:
        summary.revenue_agrees = True
        return
    foreign = run.watcher.foreign_grants if run.watcher else 0
    # With a rate, a lease that another gateway held from before the run earns during it.
    foreign = foreign or (summary.price_period_s is not None and before.leased)
    if theirs > summary.revenue and (foreign or unpriced or summary.lost):
        cause = "other gateways were served too" if foreign else "some grants were never heard"
        summary.notes.append(f"the service's revenue is higher, as it may be: {cause}")
    else:
        summary.revenue_agrees = False
        ours, counted = (
            np.format_float_positional(amount, 10, fractional=False, trim="-")
            for amount in (summary.revenue, theirs)
        )
        summary.failures.append(
            f"revenue differs: gateways were charged {ours} for {summary.granted:,}"
            f" grants, and the service counted {counted} for {after.granted - before.granted:,}"
        )


def _missed_limits(summary: LoadSummary, limits: Limits) -> Iterator[str]:
    if summary.lost > limits.lost:
        yield f"requests never answered: {summary.lost:,}"
    if summary.left_behind:
        yield f"releases and cancels never confirmed, so leases may remain: {summary.left_behind:,}"
    if limits.p99_s is not None and summary.latency_ms.p99 > 1000 * limits.p99_s:
        yield f"the p99 of {summary.latency_ms.p99:,.2f} ms is over {1000 * limits.p99_s:g} ms"
    if limits.gap_s is not None and summary.longest_gap_s > limits.gap_s:
        yield f"the longest gap of {summary.longest_gap_s:,.3f} s is over {limits.gap_s:g} s"
    if limits.revenue is not None and summary.revenue < limits.revenue:
        revenue = format_money(summary.revenue, summary.currency)
        yield f"the revenue of {revenue} is under {format_price(limits.revenue)}"
    if summary.interrupted:
        yield "the run was interrupted"
