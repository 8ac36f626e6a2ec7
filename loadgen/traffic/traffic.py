"""Seeded requests for a region: drawn from its demand, or taken from a trace."""

from dataclasses import dataclass

import numpy as np

from broker.config.market import demand_of
from broker.config.model import RegionConfig
from broker.config.units import format_duration
from broker.config.vmi_limits import MAX_DELAY_MS, MIN_DELAY_MS
from broker.errors import BadInputError
from loadgen.traffic.places import NOWHERE, Places, draw_places, trace_places
from loadgen.traffic.traces import MAX_REQUESTS, Floats, Trace

Seed = int | np.random.Generator


@dataclass(frozen=True)
class Traffic:
    """Requests in order of arrival, with times in seconds from the first window's start."""

    times_s: Floats
    deadlines_ms: Floats
    holds_s: Floats
    """How long each lease would be kept. Without a mean hold, to the end of its window."""
    places: Places = NOWHERE

    def __len__(self) -> int:
        return len(self.times_s)


def poisson_traffic(
    region: RegionConfig, duration_s: float, seed: Seed, *, rate_per_s: float | None = None
) -> Traffic:
    """The region's own demand, with its profile repeating, or else `rate_per_s` throughout."""
    rng = np.random.default_rng(seed)
    rates = region.demand.rates_per_s if rate_per_s is None else (rate_per_s,)
    if not rates:
        raise _no_guess(region, "arrivals", "rate")
    period_s = region.window_s if len(rates) > 1 and region.window_s else duration_s or 1.0
    edges_s = np.linspace(0, period_s, len(rates) + 1)
    expected = np.concatenate(([0.0], np.cumsum(np.diff(edges_s) * rates)))
    periods, rest_s = divmod(duration_s, period_s)
    total = periods * expected[-1] + np.interp(rest_s, edges_s, expected)
    if total > MAX_REQUESTS:
        raise BadInputError(
            f"{format_duration(duration_s)} of this demand is about {total:,.0f} requests, "
            f"over the limit of {MAX_REQUESTS:,}"
        )
    # Arrivals are uniform on the scale of expected arrivals, which the profile maps to time.
    period, within = np.divmod(np.sort(rng.uniform(0, total, rng.poisson(total))), expected[-1])
    times_s = period * period_s + np.interp(within, expected, edges_s)
    deadlines_ms, holds_s = (
        draw_deadlines(region, len(times_s), rng),
        _draw_holds(region, times_s, rng),
    )
    return Traffic(times_s, deadlines_ms, holds_s, draw_places(region, len(times_s), rng))


def trace_traffic(region: RegionConfig, trace: Trace, seed: Seed) -> Traffic:
    """The trace's requests, with whatever it leaves out drawn from the region's demand.

    Timestamps keep their place in the window if the region has a `window_start`. Otherwise the
    first window starts with the first request.
    """
    rng = np.random.default_rng(seed)
    times_s = trace.times_s
    if trace.origin is not None and region.window_start is not None and region.window_s:
        times_s = np.round(times_s + (trace.origin - region.window_start) % region.window_s, 6)
    deadlines_ms, holds_s = trace.deadlines_ms.copy(), trace.holds_s.copy()
    absent = np.isnan(deadlines_ms)
    deadlines_ms[absent] = draw_deadlines(region, int(absent.sum()), rng)
    absent = np.isnan(holds_s)
    holds_s[absent] = _draw_holds(region, times_s[absent], rng)
    places = trace_places(region, trace, draw_places(region, len(times_s), rng))
    return Traffic(times_s, deadlines_ms, holds_s, places)


def draw_deadlines(region: RegionConfig, count: int, rng: np.random.Generator) -> Floats:
    demand = region.demand
    if not demand.has_deadlines:
        if count:
            raise _no_guess(region, "deadlines", "deadlines_ms")
        return np.empty(0)
    if demand.distribution is None and not demand.smooth:
        weights = np.array(demand.weights or [1.0] * len(demand.deadlines_ms))
        return rng.choice(np.array(demand.deadlines_ms, float), count, p=weights / weights.sum())
    urgencies = demand_of(region).sample(rng, count)
    with np.errstate(over="ignore", divide="ignore"):
        deadlines_ms: Floats = urgencies**-region.eta
    return deadlines_ms.clip(MIN_DELAY_MS, MAX_DELAY_MS)


def _draw_holds(region: RegionConfig, times_s: Floats, rng: np.random.Generator) -> Floats:
    if region.demand.mean_hold_s is not None:
        return rng.exponential(region.demand.mean_hold_s, len(times_s))
    if region.demand.learn:
        if len(times_s):
            raise _no_guess(region, "holds", "mean_hold")
        return np.empty(0)
    assert region.window_s is not None, "a region has a mean hold or a window"
    return region.window_s - times_s % region.window_s


def _no_guess(region: RegionConfig, what: str, key: str) -> BadInputError:
    return BadInputError(
        f"region {region.name} learns its demand, so there is nothing to draw {what} from: give a "
        f"--trace that has them, or guess `{key}` under [regions.{region.name}.demand] with "
        "learn = true. `fogbroker demand` prints that table, as the service has learnt it"
    )
