"""A whole load test: one run, or a ramp of them."""

import asyncio
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from loadgen.load.ramp import Ramp, ramp
from loadgen.load.records import Schedule
from loadgen.load.run import OnProgress, Target, run_load
from loadgen.load.schedule import TrafficShape, make_schedule
from loadgen.load.summary import Limits, LoadSummary, Run, summarise
from loadgen.traffic.traces import MAX_REQUESTS

_FIRST_RATE_PER_S = 100.0
_STEP_S = 5.0


class LoadFindings(NamedTuple):
    """Of a ramp, the run is its fastest step that passed, or its last if the ramp failed."""

    run: Run
    summary: LoadSummary
    ramp: Ramp | None = None


async def run_once(
    target: Target, schedule: Schedule, limits: Limits, stop: asyncio.Event, on_progress: OnProgress
) -> LoadFindings:
    run = await run_load(target, schedule, stop, on_progress)
    return LoadFindings(run, summarise(run, limits))


async def run_ramp(
    target: Target,
    shape: TrafficShape,
    most_per_s: float,
    limits: Limits,
    stop: asyncio.Event,
    on_progress: OnProgress,
    say: Callable[[str], None],
) -> LoadFindings:
    step_s = shape.duration_s or _STEP_S
    latest: dict[str, LoadFindings] = {}

    async def run_at(rate_per_s: float) -> LoadSummary:
        say(f"trying {rate_per_s:,g}/s")
        step = replace(shape, rates_per_s=(rate_per_s,), duration_s=step_s)
        schedule = make_schedule(target.region, step)
        findings = latest["step"] = await run_once(target, schedule, limits, stop, on_progress)
        if findings.summary.passed:
            latest["pass"] = findings
        return findings.summary

    first_per_s = shape.rates_per_s[0] if shape.rates_per_s else _FIRST_RATE_PER_S
    climb = await ramp(first_per_s, min(most_per_s, MAX_REQUESTS // step_s), run_at)
    return latest["pass" if climb.passed else "step"]._replace(ramp=climb)
