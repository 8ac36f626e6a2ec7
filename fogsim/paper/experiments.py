"""The paper's experiments: each is the shipped `paper` region with one thing changed."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from broker.config.market import market_of
from broker.config.model import RegionConfig, Vmi
from broker.config.reader import read_config
from broker.planning.plans import build_plan
from fogsim.simulation.study import Progress, Study, StudySummary, simulate_demand
from loadgen.scenarios import example_path
from loadgen.traffic.traces import Floats
from policy import Plan

RATE_PER_H = 10.0
RATES_PER_H = (0.25, 1.0, 2.5, 5.0, 10.0, 20.0, 40.0, 80.0)
MEAN_FACTORS = (0.5, 1.0, 2.0, 3.0)
"""The mean urgencies that are tried, as multiples of the paper's."""
ETAS = (1.0, 1.5, 2.0, 3.0)


class Family(NamedTuple):
    name: str
    distribution: str
    scale: float
    mean: float


FAMILIES = (Family("exponential", "expon", 1.0, 1.0), Family("uniform", "uniform", 10.0, 5.0))


@dataclass(frozen=True)
class Evaluation:
    """The simulations for one family of demand."""

    family: Family
    base: Study
    by_rate: dict[float, StudySummary]
    by_mean: dict[float, StudySummary]


@dataclass(frozen=True)
class Barriers:
    """One VMI of quality 1, sold to the first request that passes a fixed barrier."""

    barriers: Floats
    revenues: Floats
    best_barrier: float
    best_revenue: float
    moving_revenue: float
    """What the policy's moving cutoff earns."""


def paper_region(
    family: Family, *, rate_per_h: float = RATE_PER_H, mean_factor: float = 1.0
) -> RegionConfig:
    region = read_config(example_path("paper"))["paper"]
    demand = replace(
        region.demand,
        rates_per_s=(rate_per_h / 3600,),
        distribution=family.distribution,
        keywords=(("scale", family.scale * mean_factor),),
    )
    return replace(region, demand=demand)


def evaluate(runs: int, seed: int, progress: Progress) -> list[Evaluation]:
    """`runs` is for the paper's own rate and mean. Busier windows vary less, and get fewer."""
    cases = [
        (family, rate, factor)
        for family in FAMILIES
        for rate, factor in dict.fromkeys(
            [*((rate, 1.0) for rate in RATES_PER_H), *((RATE_PER_H, f) for f in MEAN_FACTORS)]
        )
    ]
    studies: dict[tuple[Family, float, float], Study] = {}
    for family, rate, factor in cases:
        studies[family, rate, factor] = simulate_demand(
            paper_region(family, rate_per_h=rate, mean_factor=factor),
            runs=max(2, round(runs * min(RATE_PER_H / rate, 5))),
            seed=seed + len(studies),
            progress=lambda share: progress((len(studies) + share) / len(cases)),
        )
    return [
        Evaluation(
            family,
            studies[family, RATE_PER_H, 1.0],
            {rate: studies[family, rate, 1.0].summary for rate in RATES_PER_H},
            {family.mean * f: studies[family, RATE_PER_H, f].summary for f in MEAN_FACTORS},
        )
        for family in FAMILIES
    ]


def one_vmi() -> Barriers:
    """The opening example: 20 requests an hour for 10 hours, with exponential urgency."""
    rate_per_h, hours = 20.0, 10.0
    region = replace(
        paper_region(FAMILIES[0], rate_per_h=rate_per_h),
        window_s=hours * 3600,
        vmis=(Vmi("node", "vmi", 1.0),),
    )
    barriers = np.linspace(0, 12, 12_001)
    revenues = barriers * -np.expm1(-rate_per_h * hours * np.exp(-barriers))
    best = revenues.argmax()
    moving = build_plan(region).expected_revenue()
    return Barriers(barriers, revenues, float(barriers[best]), float(revenues[best]), moving)


def cutoff_curves(region: RegionConfig, ranks: int) -> tuple[Floats, Floats]:
    """Hours into the window, and the first cutoffs at each. The curves bend most at the end."""
    times_s = (region.window_s or 0.0) * (1 - np.linspace(1, 0, 200) ** 2)
    stock = Plan(market_of(region)).stock()
    return times_s / 3600, np.array([[r.cutoff for r in stock.menu(t)[:ranks]] for t in times_s])


def with_eta(family: Family, eta: float, *, same_deadlines: bool) -> RegionConfig:
    """The paper keeps the urgency's distribution as η grows, which shortens the deadlines."""
    region = replace(paper_region(family), eta=eta)
    if not same_deadlines:
        return region
    # These are the distributions of the η-th roots of an exponential and of a uniform variable.
    name, shape = {"expon": ("weibull_min", "c"), "uniform": ("powerlaw", "a")}[family.distribution]
    keywords = ((shape, eta), ("scale", family.scale ** (1 / eta)))
    return replace(region, demand=replace(region.demand, distribution=name, keywords=keywords))
