"""What the menus for hard deadlines earn, and how well that is foreseen."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.policy.markets import (
    CLASSES,
    EXPONENTIAL,
    market_at,
    poisson_times,
    sales,
    simulate,
)
from policy import Demand, Plan
from policy.menus.hard_cutoffs import Shape
from policy.menus.market_tables import Tables
from policy.tuning.estimator import Estimator
from policy.tuning.simulated_periods import steady_timeline


@pytest.mark.parametrize(
    ("policy", "load", "demand", "simple_menu"),
    [
        ("window", 120, EXPONENTIAL, 64.8),
        ("window", 1_200, CLASSES, 74.2),
        ("steady", 100, CLASSES, 17.6),
        ("steady", 1_000, EXPONENTIAL, 102.5),
    ],
)
@pytest.mark.slow
def test_the_tuned_menu_earns_its_estimate_and_keeps_every_deadline(
    policy, load, demand, simple_menu
):
    plan = Plan(market_at(policy, load, demand=demand))
    earned = simulate(plan.market, plan.stock(), 100_000)
    assert earned.misses == 0
    assert earned.revenue >= 0.97 * simple_menu
    assert earned.revenue == pytest.approx(plan.expected_revenue_between(0, 1), rel=0.03)


@pytest.mark.parametrize("mean_hold_s", [0.1, 0.01])
def test_a_windows_estimate_counts_the_leases_that_end(mean_hold_s):
    plan = Plan(market_at("window", 600, delays_ms=(0.5, 0.6, 1, 2), mean_hold_s=mean_hold_s))
    windows = (sales(plan.market, plan.stock(), poisson_times(600, 1, n), n) for n in range(100))
    earned = np.mean([sum(offer.price for _, offer in window) for window in windows])
    assert plan.expected_revenue() == pytest.approx(earned, rel=0.04)


@pytest.mark.parametrize(("demand", "load"), [(EXPONENTIAL, 3_000), (CLASSES, 9_000)])
@pytest.mark.slow
def test_the_estimate_for_a_fleet_in_tiers_agrees_with_a_plain_simulation(demand, load):
    market = market_at("steady", load, delays_ms=np.linspace(0.4, 1.9, 3_000), demand=demand)
    tables, shape = Tables(market), Shape("fluid", lift=0.0)
    estimator = Estimator(market, tables.stock(shape), steady_timeline(market, 0), 0, "revenue")
    estimator.run_until(runs=7)
    earned = simulate(market, tables.stock(shape), 30_000)
    assert estimator.mean() == pytest.approx(earned.revenue, rel=0.04)


def test_a_lone_vmi_is_priced_nearly_as_well_as_is_possible():
    plan = Plan(market_at("steady", 50, delays_ms=(0.5,)))
    cutoffs = np.linspace(0, 2, 1_000)
    sales = 50 * (np.exp(-cutoffs) - np.exp(-2))
    best = np.max(2 * cutoffs * sales / (1 + sales))
    assert plan.expected_revenue() / 3600 == pytest.approx(best, rel=0.01)


@pytest.mark.parametrize("policy", ["window", "steady"])
def test_where_no_deadline_binds_the_menu_is_the_soft_one(policy):
    hard = Plan(market_at(policy, 200, demand=Demand.distribution("uniform", scale=0.3)))
    soft = Plan(replace(hard.market, deadlines="soft"))
    prices = [[row.price for row in plan.stock().menu(0.5)] for plan in (hard, soft)]
    assert prices[0] == pytest.approx(prices[1], rel=1e-3)
    assert hard.expected_revenue(0.5) == soft.expected_revenue(0.5)


def test_a_vmi_a_hair_too_slow_is_not_granted_though_its_quality_rounds_to_the_urgency():
    demand = Demand.classes([1.0], [1], eta=8)
    plan = Plan(market_at("window", 5, delays_ms=(0.5, 1 + 2e-16), demand=demand, eta=8))
    assert plan.market.qualities[1] == demand.urgencies[0]
    stock = plan.stock()
    stock.take(stock.offer(1.0).index)
    assert stock.offer(1.0) == "no_capacity"


def test_a_vmi_too_slow_for_every_class_changes_no_other_price():
    with_it, without = (
        Tables(market_at("steady", 9, delays_ms=fleet, demand=CLASSES)).stock(Shape("fluid"))
        for fleet in ((0.5, 3, 50), (0.5, 3))
    )
    assert with_it.menu()[:2] == without.menu()


def test_the_search_crosses_the_flat_stretches_that_classes_leave():
    demand = Demand.classes([5, 2, 1], [5, 3, 2])
    plan = Plan(market_at("steady", 10, delays_ms=(0.4, 0.8, 1.6), demand=demand))
    # By Erlang's loss formula, with two VMIs kept for the top class and one for the next.
    best = 2.5 * 2 / 3 + 1.25 * (1.2 - 2 / 3) + 0.625 * 0.5 * 3 / 4
    assert plan.expected_revenue() / 3600 == pytest.approx(best, rel=0.03)
