"""Plans against the exact optimum of a small fleet. Nothing here is simulated."""

import pytest

from benchmarks.policy.exact_chain import Chain
from benchmarks.policy.markets import market_at
from benchmarks.policy.optimum import FACTORY_LOADS, factory_at, small_market
from policy import Demand, Offer, Plan


@pytest.mark.parametrize(("objective", "best"), [("qoe", 0.75 / 2), ("revenue", 0.5 / 1.5)])
def test_the_optimum_of_one_vmi_is_the_best_of_erlangs_formula(objective, best):
    """A load a that gives v a grant gives a·v / (1 + a). Revenue serves only the urgent half."""
    demand = Demand.classes([1, 2], [1, 1])
    market = market_at("steady", 1, delays_ms=(1.0,), demand=demand, objective=objective)
    assert Chain.of_market(market).optimum() == pytest.approx(best)


@pytest.mark.parametrize(("objective", "share"), [("qoe", 0.97), ("revenue", 0.95)])
@pytest.mark.parametrize("seed", range(4))
def test_a_small_fleets_plan_nears_the_optimum_which_is_under_the_bound(seed, objective, share):
    market = small_market(seed, objective)
    chain, plan = Chain.of_market(market), Plan(market)
    optimum = chain.optimum()
    assert share * optimum <= chain.value_of(plan.stock(), 1.0) <= optimum * (1 + 1e-6)
    assert optimum <= plan.bound() / 3600


@pytest.mark.soak
@pytest.mark.parametrize("objective", ["qoe", "revenue"])
@pytest.mark.parametrize("load", FACTORY_LOADS)
def test_the_factorys_plan_nears_the_optimum(load, objective):
    market = factory_at(load, objective)
    chain = Chain.of_market(market)
    assert chain.value_of(Plan(market).stock(), market.price_scale) >= 0.97 * chain.optimum()


def test_an_idle_factory_serves_every_class_for_qoe_and_not_for_revenue():
    for objective, served in (("qoe", True), ("revenue", False)):
        assert isinstance(Plan(factory_at(4, objective)).stock().offer(20), Offer) is served
