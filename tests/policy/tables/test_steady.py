"""Planning for releases."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.policy.markets import CLASSES, EXPONENTIAL, REFERENCE_MS, market_at, simulate
from policy import Plan
from policy.tables.steady import solve_pool


def soft_plan(load, **changes):
    return Plan(market_at("steady", load, deadlines="soft", **changes))


def test_a_pool_of_three_has_its_reference_values():
    costs = solve_pool(EXPONENTIAL.envelope, 5, np.zeros(3))
    assert costs == pytest.approx([0.52782, 0.24922, 0.14982], rel=1e-4)
    revenue = soft_plan(5, delays_ms=(1, 1, 1)).expected_revenue()
    assert revenue == pytest.approx(3600 * 1.58347, rel=1e-4)


@pytest.mark.parametrize(("size", "load"), [(1, 1e-3), (1, 1e6), (40, 90), (3_000, 1e4), (50, 1e8)])
def test_a_pools_costs_solve_its_equations(size, load):
    costs = solve_pool(EXPONENTIAL.envelope, load, np.zeros(size))
    # For exponential demand G(c) = exp(−1 − c).
    earnings = np.append(0, load * np.exp(-1 - costs)) + np.append(
        np.arange(size, 0, -1) * costs, 0
    )
    np.testing.assert_allclose(earnings, earnings[0], rtol=3e-4)


@pytest.mark.parametrize(("load", "bound"), [(10, 8.60), (100, 60.97), (300, 137.3), (1e3, 245.05)])
def test_the_bound_has_its_reference_values(load, bound):
    assert soft_plan(load).bound() / 3600 == pytest.approx(bound, rel=1e-3)


@pytest.mark.parametrize(
    ("demand", "hold_sigma"), [(EXPONENTIAL, 0), (EXPONENTIAL, 1), (CLASSES, 0)]
)
def test_revenue_reaches_the_bound(demand, hold_sigma):
    plan = soft_plan(300, demand=demand)
    earned = simulate(plan.market, plan.stock(), 150_000, hold_sigma=hold_sigma)
    assert earned.revenue == pytest.approx(plan.bound() / 3600, rel=0.02)


def test_a_fleet_grouped_into_tiers_still_reaches_the_bound():
    plan = soft_plan(3_000, delays_ms=np.linspace(0.4, 1.9, 1_000))
    earned = simulate(plan.market, plan.stock(), 120_000)
    assert earned.revenue == pytest.approx(plan.bound() / 3600, rel=0.02)


def test_with_a_node_down_the_menu_is_that_of_the_fleet_without_it():
    stock = soft_plan(300).stock()
    stock.set_in_service(range(0, 100, 2), False)
    smaller = soft_plan(300, delays_ms=REFERENCE_MS[1::2]).stock()
    np.testing.assert_allclose(np.array(stock.menu())[:, 1:], np.array(smaller.menu())[:, 1:], 1e-6)


def test_a_leased_vmi_holds_cutoffs_lower_than_one_that_is_down():
    leased, down = soft_plan(300).stock(), soft_plan(300).stock()
    leased.take(0)
    down.set_in_service([0], False)
    assert leased.menu()[0].cutoff < down.menu()[0].cutoff


def test_each_slice_of_a_profile_has_the_menu_of_its_own_rate():
    rates = (30, 0, 900)
    varying = Plan(replace(soft_plan(1).market, rates_per_s=rates, window_s=3))
    for at, rate in enumerate(rates):
        assert varying.stock().menu(at + 0.5) == soft_plan(rate).stock().menu()
        assert varying.expected_revenue(at + 0.5) == pytest.approx(
            soft_plan(rate).expected_revenue()
        )


def test_a_profile_with_very_many_rates_is_rounded_only_a_little():
    rates = np.linspace(1, 20, 400)
    varying = soft_plan(1, delays_ms=(1, 2), rates_per_s=rates, window_s=400)
    exact = soft_plan(rates[200], delays_ms=(1, 2))
    np.testing.assert_allclose(varying.stock().menu(200.5), exact.stock().menu(), rtol=0.01)
