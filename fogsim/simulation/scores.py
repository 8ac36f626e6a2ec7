"""What each strategy achieved, over many runs."""

from dataclasses import dataclass

import numpy as np
from msgspec import Struct
from scipy.special import stdtrit

from broker.config.model import RegionConfig
from fogsim.simulation.placed_requests import PlacedRequests
from loadgen.traffic.traces import Floats
from policy.strategies import DECLINED, Sales

MEASURES = ("revenue", "qoe", "granted", "deadline_misses")
_STEPS = 120

Interval = tuple[float, float] | None


class Score(Struct, frozen=True):
    """Means over the runs, with their 95% confidence intervals where there are several runs."""

    revenue: float
    qoe: float
    granted: float
    deadline_misses: float
    revenue_ci: Interval
    qoe_ci: Interval
    granted_ci: Interval
    deadline_misses_ci: Interval


@dataclass(frozen=True)
class Span:
    """The part of a run that counts, and the period to which its totals are scaled."""

    from_s: float
    to_s: float
    period_s: float

    @property
    def scale(self) -> float:
        return self.period_s / (self.to_s - self.from_s) if self.to_s > self.from_s else 1.0

    @property
    def steps_s(self) -> Floats:
        """From the start of the span, the times at which running totals are taken."""
        return np.linspace(0, self.to_s - self.from_s, _STEPS + 1)


class Scores:
    """Every strategy's prices are brought between the floor and the ceiling.

    Where prices are rates, a lease's QoE accrues with its time held too.
    """

    def __init__(self, span: Span, region: RegionConfig) -> None:
        self._region = region
        self._span = span
        self._steps_s = span.steps_s[1:-1] + span.from_s
        self._totals: list[Floats] = []
        self._by_step = np.zeros((len(MEASURES), _STEPS))

    def add(self, requests: PlacedRequests, sales: Sales) -> None:
        counted = np.flatnonzero((sales.vmis != DECLINED) & (requests.times_s >= self._span.from_s))
        steps = self._steps_s.searchsorted(requests.times_s[counted])
        delays_ms, qoe = (each[counted] for each in requests.delays_and_qoes(self._region, sales))
        paid = sales.prices[counted].clip(requests.market.floor, requests.market.ceiling)
        if (billing := self._region.billing) and billing.per_s:
            held_s = (requests.ends_s[counted] - requests.times_s[counted]).clip(0.0)
            paid = paid * held_s.clip(billing.minimum_s) / billing.per_s
            qoe = qoe * held_s / billing.per_s
        by_request = (
            paid,
            qoe,
            None,
            delays_ms > requests.deadlines_ms[counted],
        )
        by_step = np.array([np.bincount(steps, each, _STEPS) for each in by_request], float)
        self._by_step += by_step
        self._totals.append(by_step.sum(axis=1) * self._span.scale)

    def running_total(self, measure: str) -> Floats:
        """The mean over the runs, at each of the span's steps."""
        return np.append(0.0, self._by_step[MEASURES.index(measure)].cumsum() / len(self._totals))

    def score(self) -> Score:
        totals = np.array(self._totals)
        runs, means = len(totals), totals.mean(axis=0)
        intervals: list[Interval] = [None] * len(MEASURES)
        if runs > 1:
            halves = stdtrit(runs - 1, 0.975) * totals.std(axis=0, ddof=1) / np.sqrt(runs)
            intervals = list(zip((means - halves).tolist(), (means + halves).tolist(), strict=True))
        return Score(*means.tolist(), *intervals)
