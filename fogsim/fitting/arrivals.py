"""How often requests come, how that varies through a window, and how far it is from Poisson."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import xlogy

from broker.errors import BadInputError
from loadgen.traffic.traces import Floats, Trace

DAY_S = 86_400.0
POISSON_CV = (2 / 3, 1.5)
"""Gaps that vary less or more than this, against 1 for Poisson arrivals, draw a warning."""

_SLICES = (1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 24)
_FINE_BINS = 240  # each of the slice counts divides it
_LEAST_IN_A_SLICE = 10
"""With fewer requests, chance moves a slice's rate by over a third."""
_LEAST_SWING = 1.25
"""Rates that differ by less are not worth a list, since prices hardly follow them."""


@dataclass(frozen=True)
class Arrivals:
    rate_per_s: float
    interarrival_cv: float
    rates_per_s: tuple[float, ...]
    window_s: float
    window_start: float | None
    windows_seen: float
    residual_cv: float
    """Of the gaps, once each is measured in arrivals that the rates expect."""
    unseen_slices: int
    """Those that the trace does not reach. They are given its mean rate."""


@dataclass(frozen=True)
class _Folding:
    """A trace's times laid over one window."""

    times_s: Floats
    window_s: float

    def counts(self, slices: int) -> Floats:
        index = (self.times_s % self.window_s * (slices / self.window_s)).astype(int)
        return np.bincount(np.minimum(index, slices - 1), minlength=slices).astype(float)

    def exposures_s(self, slices: int) -> Floats:
        """How long the trace watched each slice."""
        width_s = self.window_s / slices

        def until(time_s: float) -> Floats:
            whole, rest_s = divmod(time_s, self.window_s)
            partial_s: Floats = np.clip(rest_s - np.arange(slices) * width_s, 0, width_s)
            return whole * width_s + partial_s

        return until(self.times_s[-1]) - until(self.times_s[0])

    def deviance(self, slices: int) -> float:
        """Twice the negative Poisson log-likelihood of one rate a slice, less a constant."""
        # The first and last requests may be alone in a sliver of a slice, at a boundless rate.
        mean_gap_s = (self.times_s[-1] - self.times_s[0]) / len(self.times_s)
        counts, exposures_s = self.counts(slices), self.exposures_s(slices).clip(mean_gap_s)
        return -2 * float(xlogy(counts, counts / exposures_s).sum())

    def residual_cv(self, rates_per_s: Floats) -> float:
        edges_s = np.linspace(0, self.window_s, len(rates_per_s) + 1)
        expected = np.append(0.0, np.cumsum(rates_per_s * np.diff(edges_s)))
        whole, rest_s = np.divmod(self.times_s, self.window_s)
        return _cv(np.diff(whole * expected[-1] + np.interp(rest_s, edges_s, expected)))


def fit_arrivals(trace: Trace, window_s: float | None, slices: int | None) -> Arrivals:
    """Without a window, take a day for a trace of two days or more, and else the whole trace."""
    times_s, window_start = trace.times_s, trace.origin
    span_s = float(times_s[-1] - times_s[0])
    if span_s < 1e-3:
        raise BadInputError("a rate needs requests at two different times, 1 ms apart or more")
    if window_s is None and span_s >= 1.9 * DAY_S:
        window_s = DAY_S
        if window_start is not None:
            times_s = times_s + window_start % DAY_S
            window_start -= window_start % DAY_S
    folding = _Folding(times_s, window_s or _round_up(float(times_s[-1])))
    rate_per_s = (len(times_s) - 1) / span_s

    def rates_of(count: int) -> tuple[Floats, int]:
        exposures_s = folding.exposures_s(count)
        # A sliver of a slice says next to nothing of its rate.
        seen = (exposures_s >= 0.1 * exposures_s.max()) & (count > 1)
        rates = np.full(count, rate_per_s)
        rates[seen] = folding.counts(count)[seen] / exposures_s[seen]
        return rates, int((~seen).sum()) if count > 1 else 0

    rates, unseen = rates_of(slices or _best_slices(folding))
    residual_cv = min(folding.residual_cv(rates), _cv(np.diff(times_s)))
    if slices is None and rates.max() < _LEAST_SWING * rates.min():
        rates, unseen = rates_of(1)
    return Arrivals(
        rate_per_s=rate_per_s,
        interarrival_cv=_cv(np.diff(times_s)),
        rates_per_s=tuple(rates.tolist()),
        window_s=folding.window_s,
        window_start=window_start,
        windows_seen=span_s / folding.window_s,
        residual_cv=residual_cv,
        unseen_slices=unseen,
    )


def _best_slices(folding: _Folding) -> int:
    """By the Bayesian information criterion, discounted so that bursts are not a profile."""
    counts, exposures_s = folding.counts(_FINE_BINS), folding.exposures_s(_FINE_BINS)
    # Neighbouring bins have nearly the same true rate, so their differences show the noise.
    pairs = (exposures_s[1:] > 0) & np.isclose(exposures_s[1:], exposures_s[:-1])
    total = (counts[1:] + counts[:-1])[pairs].sum()
    dispersion = max(1.0, (np.diff(counts)[pairs] ** 2).sum() / total) if total else 1.0
    penalty = max(math.log(len(folding.times_s)), 6.0)
    fitting = (n for n in _SLICES if n == 1 or n * _LEAST_IN_A_SLICE <= len(folding.times_s))
    return min(fitting, key=lambda slices: folding.deviance(slices) / dispersion + penalty * slices)


def _cv(gaps: Floats) -> float:
    return float(gaps.std() / gaps.mean()) if gaps.any() else math.inf


def _round_up(seconds: float) -> float:
    """To a length that a person might have chosen, if one is within 5%."""
    for unit_s in (3600.0, 600.0, 60.0, 1.0):
        rounded = (seconds // unit_s + 1) * unit_s
        if rounded <= 1.05 * seconds:
            return rounded
    return (seconds // 0.001 + 1) * 0.001
