import numpy as np
import pytest

from fogsim.paper.experiments import FAMILIES, paper_region
from fogsim.simulation.study import simulate_demand, simulate_trace
from policy.strategies import DECLINED
from tests.loadgen.regions import region_of, trace_of

# Means of 3,000 windows, from a separate implementation.
REFERENCE_QOE = {
    "ideal": (156.4, 659.9),
    "optimal": (131.3, 566.4),
    "pessimistic": (116.5, 540.5),
    "auction": (104.4, 476.3),
    "optimistic": (58.9, 329.1),
    "greedy": (58.8, 296.5),
}


@pytest.fixture(scope="module", params=range(2), ids=[family.name for family in FAMILIES])
def paper(request):
    region = paper_region(FAMILIES[request.param])
    return request.param, simulate_demand(region, runs=400).summary


@pytest.mark.slow
def test_each_strategy_is_within_three_percent_of_its_reference(paper):
    column, summary = paper
    assert {name: score.qoe for name, score in summary.strategies.items()} == pytest.approx(
        {name: values[column] for name, values in REFERENCE_QOE.items()}, rel=0.03
    )


@pytest.mark.slow
def test_the_theory_lies_within_the_confidence_interval_of_the_revenue(paper):
    column, summary = paper
    low, high = summary.strategies["optimal"].revenue_ci
    assert summary.expected_revenue == pytest.approx((74.2938, 418.1751)[column], rel=1e-3)
    assert low < summary.expected_revenue < high < 1.04 * low


def test_the_seed_decides_the_result():
    one, same, other = (simulate_demand(region_of(), runs=3, seed=s).summary for s in (1, 1, 2))
    assert one == same
    assert one.strategies != other.strategies


def test_steady_figures_are_for_an_hour_of_a_fleet_that_is_already_busy():
    region = region_of((1.0,), policy="steady", mean_hold_s=2.0, window_s=None)
    summary = simulate_demand(region, runs=20).summary
    assert summary.requests == pytest.approx(3600, rel=0.03)
    assert summary.strategies["optimal"].revenue == pytest.approx(summary.bound, rel=0.05)


def test_hard_deadlines_add_the_posted_prices_and_none_is_missed():
    summary = simulate_demand(region_of((1.0, 3.0, 9.0), deadlines="hard"), runs=10).summary
    assert summary.strategies.keys() == {*REFERENCE_QOE, "fixed_price", "first_come"}
    assert all(s.granted > 0 and s.deadline_misses == 0 for s in summary.strategies.values())
    assert 0 < summary.strategies["optimal"].revenue <= summary.bound * (1 + 1e-9)


def test_runs_without_a_request_score_nothing():
    summary = simulate_demand(region_of(rates_per_s=(1e-8,), deadlines="hard"), runs=2).summary
    assert {score.revenue for score in summary.strategies.values()} == {0}


def test_progress_rises_to_the_whole():
    shares = []
    simulate_demand(region_of(), runs=3, progress=shares.append)
    assert shares == sorted(shares)
    assert shares[-1] == pytest.approx(1)


@pytest.mark.parametrize(
    ("times_s", "hold_s", "settings", "granted"),
    [
        ([0.1, 0.2, 0.3], 0.2, {}, [True, False, True]),
        ([10, 99, 100], np.nan, {}, [True, False, True]),
        ([10, 99, 100], 200, {}, [True, False, False]),
        ([0, 4, 5], 50, {"max_hold_s": 5.0}, [True, False, True]),
        ([0, 4, 50], 50, {"lease_ttl_s": 1.0}, [True, False, True]),
    ],
    ids=["release", "window's end", "carried over", "max_hold", "renewed"],
)
def test_a_vmi_is_sold_again_exactly_when_its_lease_is_over(times_s, hold_s, settings, granted):
    study = simulate_trace(region_of((1.0,), **settings), trace_of(times_s, 2.0, hold_s))
    assert (study.first_run.sales.vmis != DECLINED).tolist() == granted
    assert study.summary.strategies["pessimistic"].granted == sum(granted)
