"""A whole fit: its figures, its doubts, and the TOML that it comes to."""

import math
from collections.abc import Iterator
from datetime import UTC, datetime

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from broker.config.units import format_duration, format_rate, rate_unit
from fogsim.fitting.arrivals import POISSON_CV, Arrivals, fit_arrivals
from fogsim.fitting.deadlines import fit_deadlines
from fogsim.fitting.learnt import FEW_REQUESTS
from fogsim.fitting.toml_lines import array, comment
from loadgen.traffic.traces import Trace


class Fit(Struct, frozen=True, kw_only=True, omit_defaults=True):
    requests: int
    duration_s: float
    rate_per_s: float
    interarrival_cv: float
    rates_per_s: tuple[float, ...] | None = None
    """The profile, where the rate varies through the window."""
    window_s: float | None = None
    window_start: datetime | None = None
    residual_cv: float | None = None
    """That of the gaps, with the profile taken out."""
    holds: int | None = None
    """Those that finished."""
    unfinished: int | None = None
    mean_hold_s: float | None = None
    hold_cv: float | None = None
    deadlines_ms: tuple[float, ...] | None = None
    weights: tuple[float, ...] | None = None
    distribution: dict[str, str | float] | None = None
    deadline_distance: float | None = None
    assumptions: tuple[str, ...] = ()
    warnings: list[str]
    toml: str


def fit_trace(
    trace: Trace,
    *,
    region: str = "plant",
    eta: float = 1.0,
    window_s: float | None = None,
    slices: int | None = None,
) -> Fit:
    arrivals = fit_arrivals(trace, window_s, slices)
    fit = Fit(
        requests=len(trace.times_s),
        duration_s=float(trace.times_s[-1] - trace.times_s[0]),
        rate_per_s=arrivals.rate_per_s,
        interarrival_cv=arrivals.interarrival_cv,
        warnings=list(_warnings(trace, arrivals)),
        assumptions=trace.assumptions,
        toml="",
    )
    if len(arrivals.rates_per_s) > 1:
        start = arrivals.window_start
        fit = replace(
            fit,
            rates_per_s=arrivals.rates_per_s,
            window_s=arrivals.window_s,
            window_start=None if start is None else datetime.fromtimestamp(int(start), UTC),
            residual_cv=arrivals.residual_cv,
        )
    fit = _with_holds(fit, trace)
    grouped = False
    if len(deadlines_ms := trace.deadlines_ms[~np.isnan(trace.deadlines_ms)]):
        deadlines = fit_deadlines(deadlines_ms, eta)
        grouped = deadlines.grouped
        fit = replace(
            fit,
            deadlines_ms=deadlines.deadlines_ms,
            weights=deadlines.weights,
            distribution=deadlines.distribution,
            deadline_distance=deadlines.distance,
        )
    lines = (
        f"[regions.{region}.demand]",
        *(line for each in trace.assumptions for line in comment(f"Note: {each}.")),
        *_rate_lines(fit, arrivals, region),
        *_hold_lines(fit),
        *_deadline_lines(fit, eta, grouped),
    )
    return replace(fit, toml="\n".join(lines) + "\n")


def _with_holds(fit: Fit, trace: Trace) -> Fit:
    """The mean is all the time held, over the holds that finished. That is the best estimate for
    exponential holds of which some were cut off, and the plain mean if none was."""
    holds_s = trace.holds_s[~np.isnan(trace.holds_s)]
    unfinished = 0 if trace.unfinished is None else int(trace.unfinished.sum())
    fit = replace(fit, unfinished=unfinished or None)
    if not (finished := len(holds_s) - unfinished):
        return fit
    hold_cv = float(holds_s.std() / holds_s.mean()) if holds_s.any() else 0.0
    return replace(
        fit, holds=finished, mean_hold_s=float(holds_s.sum()) / finished, hold_cv=hold_cv
    )


def _warnings(trace: Trace, arrivals: Arrivals) -> Iterator[str]:
    requests, cv = len(trace.times_s), arrivals.residual_cv
    # The CV of n exponential gaps is off by about 1/√n.
    if not POISSON_CV[0] <= cv <= POISSON_CV[1] and abs(cv - 1) > 3 / math.sqrt(requests):
        how = "come in bursts" if cv > 1 else "come at a regular beat"
        yield (
            f"arrivals are far from Poisson: they {how} (inter-arrival CV "
            f"{arrivals.interarrival_cv:.2f}, against 1). The expected revenue supposes Poisson "
            "arrivals, so use `fogbroker simulate --trace` to see what this traffic would earn"
        )
        if (tied := float(np.mean(np.diff(trace.times_s) == 0))) > 0.2:
            yield f"{tied:.0%} of requests have the same time as the last: is the clock too coarse?"
    if requests < FEW_REQUESTS:
        yield f"{requests} requests are too few for more than a rough fit"
    if arrivals.unseen_slices:
        yield (
            f"the trace misses {arrivals.unseen_slices} of the window's "
            f"{len(arrivals.rates_per_s)} slices, which are given its mean rate"
        )


def _rate_lines(fit: Fit, arrivals: Arrivals, region: str) -> Iterator[str]:
    margin = 1.96 * arrivals.residual_cv / math.sqrt(fit.requests - 1)
    yield from comment(
        f"{fit.requests:,} requests in {format_duration(fit.duration_s)}: "
        f"{format_rate(fit.rate_per_s)} +/- {margin:.1%}. Inter-arrival CV "
        f"{fit.interarrival_cv:.2f} (random: 1)."
    )
    if fit.rates_per_s is None:
        yield f'rate = "{format_rate(fit.rate_per_s)}"'
        return
    once = " The trace covers it only once, so it may not repeat." * (arrivals.windows_seen < 1.5)
    yield from comment(
        f"The rate varies through the window; with that taken out, the CV is "
        f"{arrivals.residual_cv:.2f}.{once} The list needs this under [regions.{region}]:"
    )
    yield f'#   window = "{format_duration(arrivals.window_s, exact=True)}"'
    if fit.window_start is not None:
        yield f"#   window_start = {fit.window_start:%Y-%m-%dT%H:%M:%SZ}"
    unit = rate_unit(fit.rate_per_s)
    yield from array("rate", (f'"{format_rate(rate, unit)}"' for rate in fit.rates_per_s))


def _hold_lines(fit: Fit) -> Iterator[str]:
    if not fit.holds or fit.mean_hold_s is None or fit.hold_cv is None:
        lack = "No hold in the trace finished" if fit.unfinished else "The trace has no holds"
        yield f'# {lack}. policy = "steady" needs one, such as mean_hold = "30m".'
        return
    text = f"From {fit.holds:,} holds, +/- {1.96 * fit.hold_cv / math.sqrt(fit.holds):.1%}."
    if fit.unfinished:
        text += (
            f" The time held by {fit.unfinished:,} unfinished ones is counted too. If some last "
            "far longer than the log, the true mean is higher."
        )
    if absent := fit.requests - fit.holds - (fit.unfinished or 0):
        text += f" {absent:,} requests have no hold; if any was still live, the mean is low."
    yield from comment(text)
    yield f'mean_hold = "{format_duration(max(fit.mean_hold_s, 0.001))}"'


def _deadline_lines(fit: Fit, eta: float, grouped: bool) -> Iterator[str]:
    if fit.deadline_distance is None:
        yield "# The trace has no deadlines. The next line is a stand-in: replace it."
        yield 'distribution = { name = "expon", scale = 1.0 }'
        return
    closeness = (
        f"Its share of requests below any deadline is within {fit.deadline_distance:.1%} of the "
        "trace's (the Kolmogorov distance)."
    )
    if fit.distribution is not None:
        yield from comment(f"The best fit to the urgencies, with eta = {eta:g}. {closeness}")
        keywords = (f"{key} = {value!r}" for key, value in fit.distribution.items())
        yield f"distribution = {{ {', '.join(keywords)} }}".replace("'", '"')
        return
    yield from comment(
        f"No distribution fits well, so this groups the deadlines into classes. {closeness}"
        if grouped
        else "Every deadline in the trace, with its share of the requests: an exact fit."
    )
    yield from array("deadlines_ms", (f"{value:.12g}" for value in fit.deadlines_ms or ()))
    yield from array("weights", (f"{weight:g}" for weight in fit.weights or ()))
