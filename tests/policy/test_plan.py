import json
import pickle
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.policy.markets import CLASSES, market_at, poisson_times, sales
from policy import Demand, Market, Plan, PolicyError

FLEET_MS = (0.5, 0.6, 0.6, 1.5)


@pytest.fixture(
    scope="module",
    params=[
        (policy, deadlines) for policy in ("window", "steady") for deadlines in ("soft", "hard")
    ],
    ids="-".join,
)
def plan(request):
    policy, deadlines = request.param
    profile = {"rates_per_s": (20, 0, 5), "window_s": 1.0, "price_scale": 3.0}
    hold = {"mean_hold_s": 0.01} if policy == "steady" else {}
    return Plan(market_at(policy, 1, delays_ms=FLEET_MS, deadlines=deadlines, **profile, **hold))


def figures(plan):
    return plan.tuning, plan.stock().menu(0.2), plan.expected_revenue(0.2), plan.bound()


def test_a_plan_is_the_same_every_time(plan):
    assert figures(Plan(plan.market)) == figures(plan)


def test_a_plan_can_be_rebuilt_from_its_tuning_as_json(plan):
    assert figures(Plan(plan.market, json.loads(json.dumps(plan.tuning)))) == figures(plan)


def test_a_plan_can_be_pickled(plan):
    assert figures(pickle.loads(pickle.dumps(plan))) == figures(plan)


def test_revenue_is_expected_when_it_is_earned(plan):
    windows = 2_000
    slices = [(0, 20), (2 / 3, 5)]
    starts = [poisson_times(rate / 3, windows, seed) for seed, (_, rate) in enumerate(slices)]
    times_s = np.concatenate(
        [t // 1 + at + t % 1 / 3 for t, (at, _) in zip(starts, slices, strict=True)]
    )
    paid = [
        (t % 1, offer.price) for t, offer in sales(plan.market, plan.stock(), np.sort(times_s), 0)
    ]
    for until_s in (0.2, 0.5, 1.0):
        earned = sum(price for at_s, price in paid if at_s < until_s) / windows
        assert plan.expected_revenue_between(0, until_s) == pytest.approx(earned, rel=0.07)


def test_nothing_is_expected_while_nothing_arrives(plan):
    assert plan.expected_revenue_between(7.34, 7.66) == pytest.approx(0, abs=1e-9)


def test_expected_revenue_adds_up_over_windows(plan):
    assert plan.expected_revenue_between(0.1, 5.1) == pytest.approx(
        5 * plan.expected_revenue_between(0, 1)
    )


def test_no_more_is_expected_than_the_bound(plan):
    span_s = 3600 if plan.market.policy == "steady" else 1
    assert 0 < plan.expected_revenue_between(0, span_s) <= plan.bound() * (1 + 1e-9)


def test_a_market_with_no_arrivals_expects_nothing_and_still_sells(plan):
    idle = Plan(replace(plan.market, rates_per_s=(0,)))
    assert idle.expected_revenue() == idle.bound() == idle.expected_revenue_between(0, 9) == 0
    assert idle.stock().offer(0.5).index == 0


def test_the_revenue_left_falls_to_nothing_through_a_window():
    plan = Plan(market_at("window", 10, delays_ms=FLEET_MS))
    left = [plan.expected_revenue(elapsed_s) for elapsed_s in (0, 0.5, 0.9, 1)]
    assert left[0] > left[1] > left[2] > left[3] == 0


@pytest.mark.parametrize(
    ("tuning", "cause"),
    [({"family": "soft"}, "no menu named 'soft'"), ({"family": "fluid"}, "has no 'pace'")],
)
def test_tuning_that_does_not_fit_is_refused(tuning, cause):
    with pytest.raises(PolicyError, match=cause):
        Plan(market_at("window", 10), tuning)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"delays_ms": ()}, "at least one VMI"),
        ({"delays_ms": (0, 1)}, "above 0"),
        ({"delays_ms": (2, 1)}, "fastest first"),
        ({"rates_per_s": (-1,)}, "none may be negative"),
        ({"rates_per_s": (1e13,)}, "past the limit"),
        ({"window_s": None}, "needs a window"),
        ({"policy": "steady"}, "needs a mean hold"),
        ({"deadlines": "firm"}, "not 'firm'"),
        ({"price_scale": 0}, "price_scale"),
        ({"eta": 0.5}, "at least 1"),
        ({"eta": 2, "demand": CLASSES}, "the classes have 1"),
    ],
)
def test_a_bad_market_is_refused_with_its_cause(changes, cause):
    with pytest.raises(PolicyError, match=cause):
        replace(market_at("window", 10), **changes)


def slowed(market, factor):
    return replace(market, delays_ms=tuple(delay * factor for delay in market.delays_ms))


def test_a_tuning_is_kept_for_a_near_market_and_small_steps_do_not_add_up():
    market = Market(
        delays_ms=tuple(np.linspace(0.5, 3, 20)),
        demand=Demand.distribution("expon"),
        rates_per_s=(20,),
        policy="steady",
        mean_hold_s=1,
    )
    plan = Plan.quick(market)
    near = plan.adjusted(slowed(market, 1.03))
    assert near.market == slowed(market, 1.03)
    assert near.tuning | {"earned": None} == plan.tuning | {"earned": None}
    assert 0.9 < near.expected_revenue() / plan.expected_revenue() < 1
    assert near.stock().offer(market.delays_ms[0]) == "deadline_infeasible"
    assert plan.adjusted(replace(market, price_scale=2)) is None
    for step in range(2, 9):
        near = near and near.adjusted(slowed(market, 1.03**step))
    assert near is None
