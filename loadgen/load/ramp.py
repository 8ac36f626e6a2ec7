"""The search for the highest rate at which a service meets its limits."""

from collections.abc import Awaitable, Callable
from typing import Literal

from msgspec import Struct

from loadgen.load.summary import LoadSummary

_CLOSE_ENOUGH = 1.1
"""A machine's speed varies by more than this between two runs."""
_LOWEST_RATE_PER_S = 1.0


class Step(Struct, frozen=True):
    offered_per_s: float
    summary: LoadSummary


class Ramp(Struct, frozen=True, kw_only=True):
    highest_rate_per_s: float | None
    """The highest offered rate that passed, if any did."""
    limited_by: Literal["service", "generator", "max_rate", "fault", "interrupt"]
    steps: list[Step]

    @property
    def passed(self) -> bool:
        return self.highest_rate_per_s is not None and self.limited_by not in ("fault", "interrupt")


async def ramp(
    first_per_s: float, most_per_s: float, run_at: Callable[[float], Awaitable[LoadSummary]]
) -> Ramp:
    """Double or halve the rate until one passes and one fails, then close in to within 10%."""
    steps: list[Step] = []
    passing: float | None = None
    failing: Step | None = None
    rate = min(first_per_s, most_per_s)
    while True:
        summary = await run_at(rate)
        steps.append(Step(rate, summary))
        if summary.interrupted:
            return Ramp(highest_rate_per_s=passing, limited_by="interrupt", steps=steps)
        if summary.is_faulty:
            return Ramp(highest_rate_per_s=passing, limited_by="fault", steps=steps)
        if summary.passed:
            passing = rate
        else:
            failing = steps[-1]
        if failing is None:
            if rate >= most_per_s:
                return Ramp(highest_rate_per_s=passing, limited_by="max_rate", steps=steps)
            rate = min(2 * rate, most_per_s)
        elif passing is None and rate / 2 >= _LOWEST_RATE_PER_S:
            rate /= 2
        elif passing is not None and failing.offered_per_s > _CLOSE_ENOUGH * passing:
            rate = float(f"{(passing * failing.offered_per_s) ** 0.5:.3g}")
        else:
            return Ramp(
                highest_rate_per_s=passing,
                limited_by="generator" if failing.summary.fell_behind else "service",
                steps=steps,
            )
