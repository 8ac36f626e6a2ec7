"""The paper's policy against closed forms, published values and brute force."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.special import gammaln

from benchmarks.policy.markets import CLASSES, EXPONENTIAL, market_at, simulate
from policy import Demand, Plan

UNIFORM = Demand.distribution("uniform", scale=10)
MOMENTS = np.concatenate((np.linspace(0, 1, 60), 1 - np.geomspace(1e-8, 0.5, 60)))


def soft_plan(arrivals, **changes):
    return Plan(market_at("window", arrivals, deadlines="soft", **changes))


def exponential_cutoffs(ranks, left):
    """yᵢ = 1 + ln(Sᵢ / Sᵢ₋₁), where Sₙ sums (s / e)^k / k! over k ≤ n."""
    k = np.arange(ranks + 1)
    return 1 + np.diff(np.logaddexp.accumulate(k * (np.log(left + 1e-300) - 1) - gammaln(k + 1)))


@pytest.mark.parametrize(
    ("vmis", "arrivals", "mean"),
    [(1, 200, 1), (3, 1e-3, 1), (100, 120, 1), (100, 120, 1e-4), (100, 5e7, 30), (2_000, 1e5, 1)],
)
def test_every_cutoff_and_price_meets_the_exponential_closed_form(vmis, arrivals, mean):
    demand = Demand.distribution("expon", scale=mean)
    plan = soft_plan(arrivals, delays_ms=np.linspace(0.4, 1.9, vmis), demand=demand)
    stock, steps = plan.stock(), -np.diff(plan.market.qualities, append=0)
    for elapsed in MOMENTS:
        cutoffs = mean * exponential_cutoffs(vmis, arrivals * (1 - elapsed))
        _, got_cutoffs, _, got_prices = np.array(stock.menu(elapsed)).T
        np.testing.assert_allclose(got_cutoffs, cutoffs, rtol=1e-3)
        np.testing.assert_allclose(got_prices, (steps * cutoffs)[::-1].cumsum()[::-1], rtol=1e-3)


@pytest.mark.parametrize("arrivals", [0.01, 120, 1e7])
def test_the_first_cutoff_meets_the_uniform_closed_form(arrivals):
    stock = soft_plan(arrivals, delays_ms=(1, 2), demand=UNIFORM).stock()
    cutoffs = [stock.menu(elapsed)[0].cutoff for elapsed in MOMENTS]
    np.testing.assert_allclose(cutoffs, 10 * (1 - 2 / (arrivals * (1 - MOMENTS) + 4)), rtol=1e-3)


@pytest.mark.parametrize(
    ("demand", "arrivals", "expected"),
    [
        (EXPONENTIAL, 5, (2.04359, 1.46737, 1.20613, 1.00002, 2.6055, 4.4942)),
        (EXPONENTIAL, 120, (4.80989, 4.11723, 3.71228, 2.51260, 5.2107, 74.2938)),
        (UNIFORM, 5, (7.77778, 6.69581, 5.95394, 5.00060, 12.8711, 30.2409)),
        (UNIFORM, 120, (9.83871, 9.73909, 9.64639, 9.04438, 18.7303, 418.1751)),
    ],
)
def test_the_reference_fleet_has_its_reference_values(demand, arrivals, expected):
    plan = soft_plan(arrivals, demand=demand)
    menu = plan.stock().menu()
    cutoffs = [menu[rank - 1].cutoff for rank in (1, 2, 3, 10)]
    assert [*cutoffs, menu[0].price, plan.expected_revenue()] == pytest.approx(expected, rel=1e-4)


def test_one_vmi_earns_what_the_papers_opening_example_does():
    assert soft_plan(200, delays_ms=(1,)).expected_revenue() == pytest.approx(4.312, abs=5e-4)


def brute_force(qualities, virtual_values, chances, arrivals, steps=1_500):
    """The best revenue from each subset of VMIs, with no supposition about who gets which.

    A truthful seller's revenue is the quality sold times the buyer's virtual value.
    """
    subsets = np.arange(2 ** len(qualities))[:, None]
    bits = 1 << np.arange(len(qualities))

    def growth(values):
        costs = np.where(subsets & bits, values[:, None] - values[subsets & ~bits], np.inf)
        gains = virtual_values[:, None, None] * qualities - costs
        return chances @ gains.max(axis=2).clip(0)

    values, step = np.zeros(len(subsets)), arrivals / steps
    for _ in range(steps):
        values = values + step * growth(values + step / 2 * growth(values))
    return values


def continuous_case(name, **keywords):
    frozen = getattr(stats, name)(**keywords)
    edges = np.linspace(0, frozen.isf(1e-7), 401)
    chances = -np.diff(frozen.sf(edges))
    virtual_values = -np.diff(edges * frozen.sf(edges)) / chances
    return Demand.distribution(name, **keywords), virtual_values, chances


@pytest.mark.parametrize(
    "case",
    [
        lambda: continuous_case("gamma", a=2),
        lambda: continuous_case("uniform", scale=3),
        lambda: (Demand.classes([4, 2, 1], [5, 3, 2]), np.array([0, 1 / 6, 1]), [0.5, 0.3, 0.2]),
    ],
    ids=["gamma", "uniform", "classes"],
)
def test_every_subset_of_a_small_fleet_earns_what_brute_force_finds(case):
    demand, virtual_values, chances = case()
    delays_ms = np.array([0.4, 0.5, 1.1, 3.0])
    best = brute_force(1 / delays_ms, virtual_values, np.array(chances), arrivals=9, steps=200)
    for subset in range(1, 16):
        fleet = delays_ms[[bool(subset >> bit & 1) for bit in range(4)]]
        revenue = soft_plan(9, delays_ms=fleet, demand=demand).expected_revenue()
        assert revenue == pytest.approx(best[subset], rel=1e-3)


@pytest.mark.parametrize(
    "demand", [EXPONENTIAL, CLASSES, Demand.distribution("dweibull", c=3, loc=1.5)]
)
def test_simulated_revenue_agrees_with_the_table(demand):
    plan = soft_plan(120, demand=demand)
    earned = simulate(plan.market, plan.stock(), 40_000)
    assert earned.revenue == pytest.approx(plan.expected_revenue(), abs=2 * earned.margin)


def test_a_rate_profile_matters_only_through_the_arrivals_left():
    flat = soft_plan(120)
    varying = Plan(replace(flat.market, rates_per_s=(0, 360, 0, 120)))
    for elapsed, same_as in ((0.2, 0.0), (0.375, 0.375), (0.6, 0.75), (0.875, 0.875)):
        np.testing.assert_allclose(varying.stock().menu(elapsed), flat.stock().menu(same_as))


def test_a_release_moves_to_the_state_with_one_more_vmi():
    stock = soft_plan(20, delays_ms=(0.5, 1, 2)).stock()
    stock.take(0)
    stock.take(1)
    stock.give_back(0)
    smaller = soft_plan(20, delays_ms=(0.5, 2)).stock()
    np.testing.assert_allclose(np.array(stock.menu())[:, 1:], np.array(smaller.menu())[:, 1:], 1e-4)


@pytest.mark.parametrize("eta", [1, 1.7, 3])
def test_a_request_exactly_on_a_cutoff_is_accepted(eta):
    demand = Demand.classes([7, 3], [1, 1], eta)
    stock = soft_plan(500, delays_ms=(1, 2), demand=demand, eta=eta).stock()
    assert stock.offer(3).index == 0
    assert stock.offer(3.000001) == "below_threshold"


def test_vmis_of_equal_speed_cost_the_same():
    prices = [row.price for row in soft_plan(30, delays_ms=(1, 1, 1, 2)).stock().menu()]
    assert prices[:3] == pytest.approx([prices[0]] * 3)
    assert prices[3] < prices[0]
