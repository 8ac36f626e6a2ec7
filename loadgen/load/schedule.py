"""When each request of a load test is sent. It is all fixed before the first one goes."""

from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from broker.config.model import RegionConfig
from loadgen.load.records import Schedule
from loadgen.traffic.places import Places, draw_places
from loadgen.traffic.traces import Trace
from loadgen.traffic.traffic import poisson_traffic, trace_traffic

DEFAULT_DURATION_S = 30.0


@dataclass(frozen=True, kw_only=True)
class TrafficShape:
    """The traffic that is wanted. What is left out comes from the region's own demand."""

    rates_per_s: tuple[float, ...] = ()
    """One for each equal slice of the run."""
    duration_s: float | None = None
    trace: Trace | None = None
    mean_hold_s: float | None = None
    speed: float = 1.0
    """Divides every gap and every hold. The duration is real time."""
    seed: int = 0
    zones: tuple[str, ...] = ()
    services: tuple[str, ...] = ()
    """Requests are spread evenly over these, in place of the trace's or the region's own."""


def make_schedule(region: RegionConfig, shape: TrafficShape) -> Schedule:
    if shape.mean_hold_s is not None:
        region = replace(region, demand=replace(region.demand, mean_hold_s=shape.mean_hold_s))
    if shape.trace is not None:
        traffic = trace_traffic(region, shape.trace, shape.seed)
        times_s = (traffic.times_s - traffic.times_s[0]) / shape.speed
        duration_s = min(float(times_s[-1]), shape.duration_s or float("inf"))
    else:
        duration_s = shape.duration_s or DEFAULT_DURATION_S
        played_s = duration_s * shape.speed
        if shape.rates_per_s:
            region = replace(region, demand=replace(region.demand, rates_per_s=shape.rates_per_s))
        if len(shape.rates_per_s) > 1:
            region = replace(region, window_s=played_s)
        traffic = poisson_traffic(region, played_s, shape.seed)
        times_s = traffic.times_s / shape.speed
    count = int(times_s.searchsorted(duration_s, "right"))
    places = traffic.places.part(slice(count))
    drawn = draw_places(
        region, count, np.random.default_rng([shape.seed, 1]), shape.zones, shape.services
    )
    return Schedule(
        times_s[:count],
        traffic.deadlines_ms[:count],
        traffic.holds_s[:count] / shape.speed,
        duration_s,
        Places(
            drawn.zones if shape.zones else places.zones,
            drawn.services if shape.services else places.services,
        ),
    )
