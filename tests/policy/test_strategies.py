import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

from policy import Demand, Market, Plan, strategies
from policy.strategies import DECLINED, Requests


def market_of(deadlines="soft", delays_ms=(0.5, 1, 1, 2, 4)):
    demand = Demand.distribution("expon", scale=0.5)
    return Market(
        delays_ms=delays_ms, demand=demand, rates_per_s=(0.3,), deadlines=deadlines, window_s=100
    )


def random_requests(market, seed, count=30, mean_hold_s=np.inf):
    rng = np.random.default_rng(seed)
    times_s = np.sort(rng.uniform(0, 100, count))
    ends_s = times_s + mean_hold_s * rng.exponential(size=count)
    return Requests(market, times_s, 1 / market.demand.sample(rng, count), ends_s)


@pytest.fixture(scope="module", params=["soft", "hard"])
def plan(request):
    return Plan(market_of(request.param))


STRATEGIES = {
    "ideal": lambda requests, _: strategies.ideal(requests),
    "pessimistic": strategies.pessimistic,
    "optimistic": strategies.optimistic,
    "greedy": lambda requests, _: strategies.greedy(requests, np.random.default_rng(0)),
    "auction": lambda requests, _: strategies.auction(requests),
}


@pytest.mark.parametrize("name", STRATEGIES)
def test_no_strategy_leases_a_vmi_twice_overcharges_or_breaks_a_hard_deadline(plan, name):
    market, leases = plan.market, 0
    for seed in range(10):
        requests = random_requests(market, seed, count=200, mean_hold_s=8)
        sales = STRATEGIES[name](requests, plan)
        assert np.all(sales.prices <= sales.qualities(market) * requests.urgencies)
        for vmi, delay_ms in enumerate(market.delays_ms):
            held = sales.vmis == vmi
            leases += held.sum()
            assert np.all(requests.ends_s[held][:-1] <= requests.times_s[held][1:])
            assert market.deadlines == "soft" or np.all(requests.deadlines_ms[held] >= delay_ms)
    assert leases > 0


@pytest.mark.parametrize("deadlines", ["soft", "hard"])
def test_ideal_finds_the_best_assignment_where_no_lease_ends(deadlines):
    market = market_of(deadlines)
    for seed in range(50):
        requests = random_requests(market, seed, count=8)
        qoes = np.outer(requests.urgencies, market.qualities)
        if deadlines == "hard":
            qoes *= np.greater_equal.outer(requests.deadlines_ms, market.delays_ms)
        best = qoes[linear_sum_assignment(qoes, maximize=True)].sum()
        assert strategies.ideal(requests).prices.sum() == pytest.approx(best)


@pytest.mark.parametrize(("count", "hold_s"), [(300, 3), (11_000, 0.02)])
def test_ideal_gives_the_best_vmi_that_more_urgent_requests_leave_free(count, hold_s):
    requests = random_requests(market_of(), 1, count, hold_s)
    times_s, ends_s, vmis = requests.times_s, requests.ends_s, strategies.ideal(requests).vmis
    for request, urgency in enumerate(requests.urgencies):
        overlapping = (times_s < ends_s[request]) & (ends_s > times_s[request])
        taken = set(vmis[overlapping & (requests.urgencies > urgency)])
        assert vmis[request] == min(set(range(5)) - taken, default=DECLINED)


def test_pessimistic_and_optimistic_admit_alike_and_start_from_opposite_ends():
    plan = Plan(market_of())
    requests = random_requests(plan.market, 3)
    best, worst = (s(requests, plan).vmis for s in (strategies.pessimistic, strategies.optimistic))
    admitted = best != DECLINED
    assert admitted.tolist() == (worst != DECLINED).tolist()
    assert best[admitted][:3].tolist() == [0, 1, 2]
    assert worst[admitted][:3].tolist() == [4, 3, 2]


def test_each_periods_highest_bid_wins_the_auction_and_pays_the_second():
    times_s, urgencies = np.array([1.0, 20, 49, 60, 70]), np.array([1.0, 4, 2, 5, 3])
    requests = Requests(market_of(delays_ms=(1, 2)), times_s, 1 / urgencies, np.full(5, 100.0))
    sales = strategies.auction(requests)
    assert sales.vmis.tolist() == [DECLINED, 0, DECLINED, 1, DECLINED]
    assert sales.prices.tolist() == pytest.approx([0, 2, 0, 1.5, 0])
