"""Whether the requests fit the demand that a region was told."""

import math
from bisect import bisect_right
from collections.abc import Sequence

from broker.config.model import RegionConfig
from broker.config.units import format_duration, format_rate
from broker.learning.rate_and_hold import Hold, Rate

_LEAST_REQUESTS = 30
"""With fewer, chance alone could put a third of them elsewhere."""
_LEAST_FOR_LOAD = 100
"""A rate or a mean hold from this many is good to a tenth."""
_DISTANCE = 0.1
"""Beyond what chance explains, the share of the requests that may lie elsewhere than told."""
_SHORTER = 0.95
"""A deadline a little shorter than its class is sold to as the class is."""
_TOO_HIGH, _TOO_LOW = 4.0, 0.1
"""Times what was told. A day's ordinary peaks and lulls stay between them."""
_CHANCE = 1.6
"""Over √n, the Kolmogorov-Smirnov distance that chance passes once in a hundred times."""
_ADVICE = "correct its `demand`, or set learn = true there"


def misfit_of(
    region: RegionConfig, ordered_ms: Sequence[float], rate: Rate, hold: Hold
) -> str | None:
    if len(ordered_ms) < _LEAST_REQUESTS:
        return None
    cause = _deadlines(region, ordered_ms) or _rate(region, rate) or _hold(region, hold)
    policy = "" if region.policy == "steady" else ' with policy = "steady"'
    return cause and f"requests do not fit the configured demand: {cause}; {_ADVICE}{policy}"


def _deadlines(region: RegionConfig, ordered_ms: Sequence[float]) -> str | None:
    # A region that learns never comes here, and need not wait for numpy.
    import numpy as np

    from broker.config.market import demand_of

    size, demand = len(ordered_ms), demand_of(region)
    seen_ms = [ordered_ms[(size - 1) * step // 32] for step in range(33)]
    marks_ms = np.array([*seen_ms, *demand.deadlines_ms])
    seen = np.array([bisect_right(ordered_ms, mark_ms) / size for mark_ms in marks_ms])
    least, most = (
        demand.share_from((marks_ms / slack) ** (-1 / region.eta) * (1 - 1e-9))
        for slack in (1.0, _SHORTER)
    )
    gaps = np.maximum(least - seen, seen - most)
    at = int(gaps.argmax())
    if gaps[at] < _DISTANCE + _CHANCE / math.sqrt(size):
        return None
    return f"{seen[at]:.0%} have a deadline of {marks_ms[at]:.4g} ms or less, not {least[at]:.0%}"


def _rate(region: RegionConfig, rate: Rate) -> str | None:
    told = region.demand.rates_per_s
    if rate.requests < _LEAST_FOR_LOAD or _TOO_LOW * min(told) <= rate.per_s <= _TOO_HIGH * max(
        told
    ):
        return None
    nearest = max(told) if rate.per_s > max(told) else min(told)
    return f"they come at {format_rate(rate.per_s)}, not {format_rate(nearest)}"


def _hold(region: RegionConfig, hold: Hold) -> str | None:
    told_s = region.demand.mean_hold_s
    if told_s is None or hold.ended < _LEAST_FOR_LOAD:
        return None
    if _TOO_LOW <= hold.mean_s / told_s <= _TOO_HIGH:
        return None
    return f"leases last {format_duration(hold.mean_s)}, not {format_duration(told_s)}"
