"""A trace's deadlines, as classes or as the distribution that describes them best."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import stats

from loadgen.traffic.traces import Floats
from policy import Demand, PolicyError

MOST_CLASSES = 25
GOOD_DISTANCE = 0.03
"""A fit is good if its share of requests below any deadline is within this of the trace's."""

_SAMPLE = 20_000
"""Deadlines that each distribution is fitted to. More would only take longer."""
_MOST_REPEATED_CLASSES, _LEAST_REPEATS = 200, 50
"""So few values, each so often, were chosen from a list and not drawn from a curve."""
_FROM_ZERO = (
    "expon",
    "halfnorm",
    "gamma",
    "lognorm",
    "weibull_min",
    "fisk",
    "invgamma",
    "invweibull",
    "lomax",
    "pareto",
)
_BOUNDED = ("uniform", "loguniform")


@dataclass(frozen=True)
class Deadlines:
    """Either `distribution`, which has a name and scipy's keywords, or the classes."""

    distance: float
    """Kolmogorov's: the largest gap between the fit's distribution function and the trace's."""
    distribution: dict[str, str | float] | None = None
    deadlines_ms: tuple[float, ...] | None = None
    weights: tuple[float, ...] | None = None
    grouped: bool = False
    """No distribution fitted well, so the classes stand for ranges of deadlines."""


def fit_deadlines(deadlines_ms: Floats, eta: float) -> Deadlines:
    values, counts = np.unique(deadlines_ms, return_counts=True)
    repeated = len(values) <= min(_MOST_REPEATED_CLASSES, len(deadlines_ms) // _LEAST_REPEATS)
    if len(values) <= MOST_CLASSES or repeated:
        return _classes(values, counts / counts.sum(), 0.0, grouped=False)
    urgencies = np.sort((1 / deadlines_ms) ** (1 / eta))
    # By chance alone, a sample from the right distribution is farther than this once in a hundred.
    tolerable = max(GOOD_DISTANCE, 1.63 / math.sqrt(len(urgencies)))
    for _, name, keywords in sorted(_candidates(urgencies)):
        distance = stats.kstest(urgencies, getattr(stats, name)(**keywords).cdf).statistic
        if distance <= tolerable and _has_best_price(name, keywords):
            return Deadlines(float(distance), {"name": name, **keywords})
    return _grouped(np.sort(deadlines_ms))


def _candidates(urgencies: Floats) -> Iterator[tuple[float, str, dict[str, float]]]:
    """Each family's maximum-likelihood fit, after its Bayesian information criterion."""
    sample = urgencies[np.linspace(0, len(urgencies) - 1, min(len(urgencies), _SAMPLE), dtype=int)]
    for name in (*_FROM_ZERO, *_BOUNDED):
        family = getattr(stats, name)
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            try:
                keywords = _fit(name, sample)
            except (RuntimeError, ValueError):  # scipy found no maximum for this family
                continue
            likelihood = float(family.logpdf(sample[1:-1], **keywords).sum())
        if math.isfinite(likelihood):
            rounded = {key: float(f"{value:.5g}") for key, value in keywords.items()}
            yield len(keywords) * math.log(len(sample)) - 2 * likelihood, name, rounded


def _fit(name: str, sample: Floats) -> dict[str, float]:
    least, most = float(sample[0]), float(sample[-1])
    if name == "uniform":
        return {"loc": least, "scale": most - least}
    if name == "loguniform":
        return {"a": least, "b": most}
    family, typical = getattr(stats, name), float(np.median(sample))
    *shapes, _, scale = family.fit(sample / typical, floc=0)
    names = family.shapes.split(", ") if family.shapes else []
    return {**dict(zip(names, shapes, strict=True)), "scale": scale * typical}


def _has_best_price(name: str, keywords: dict[str, float]) -> bool:
    try:
        Demand.distribution(name, **keywords)
    except PolicyError:
        return False
    return True


def _grouped(ordered_ms: Floats) -> Deadlines:
    """Equal shares of the requests, each at its longest deadline, so that none is overpriced."""
    ends = np.linspace(0, len(ordered_ms), 2 * MOST_CLASSES + 1).astype(int)[1:].clip(1)
    values = np.unique([float(f"{value:.4g}") for value in ordered_ms[ends - 1]])
    classes = values.searchsorted(ordered_ms).clip(max=len(values) - 1)
    counts = np.bincount(classes, minlength=len(values))
    distance = stats.ks_2samp(ordered_ms, values[classes], method="asymp").statistic
    return _classes(values[counts > 0], counts[counts > 0] / counts.sum(), distance, grouped=True)


def _classes(values_ms: Floats, shares: Floats, distance: float, *, grouped: bool) -> Deadlines:
    return Deadlines(
        float(distance),
        deadlines_ms=tuple(values_ms[::-1].tolist()),
        weights=tuple(float(f"{share:.4g}") for share in shares[::-1]),
        grouped=grouped,
    )
