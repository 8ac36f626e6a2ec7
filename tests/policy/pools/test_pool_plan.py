import json
import pickle
from dataclasses import replace
from heapq import heappop, heappush

import numpy as np
import pytest
from scipy.optimize import linprog

from benchmarks.policy.sites import HOLD_S, chain_of, city, one_box, small_site, traffic_of
from broker.config.market import site_of
from policy import Offer, Plan, PolicyError
from policy.pools.layout import Layout, group_into_pools
from policy.pools.markov_chains import Chains
from policy.pools.plan import PoolPlan
from policy.pools.site import SiteVmi
from tests.policy.pools.sites import State, box, random_site, site_with

objectives = pytest.mark.parametrize("objective", ["qoe", "revenue"])
HALLS = [
    *box("box-a", {"hall-a": 2, "hall-b": 40}, 3, control=2, vision=40),
    *box("box-b", {"hall-a": 40, "hall-b": 5}, 3, control=3),
]


def sold(plan, traffic):
    """Each request's offer, with its lease held for its time."""
    stock, ends, offers = plan.stock(), [], []
    for at, now in enumerate(traffic.times_s.tolist()):
        while ends and ends[0][0] < now:
            stock.give_back(heappop(ends)[1])
        place = {"zone": traffic.places.zones[at], "service": traffic.places.services[at]}
        offer = stock.offer(traffic.deadlines_ms.item(at), **place)
        offers.append((offer.price, offer.qoe) if isinstance(offer, Offer) else (0, 0))
        if isinstance(offer, Offer):
            stock.take(offer.index)
            heappush(ends, (now + traffic.holds_s[at], offer.index))
    return np.transpose(offers)


def test_one_pool_has_the_costs_of_the_steady_equations():
    """Three servers at a load of 5, where each request is worth 1: Δ(n) = B(3) / B(3 − n)."""
    site = site_with(
        box("box", {"hall": 1}, 3, a=9), [("hall", "a", 10, None, 5, 1)], objective="qoe"
    )
    blocked = [1, 5 / 6, 25 / 37, 125 / 236]
    costs = [blocked[3] / blocked[3 - free] for free in (1, 2, 3)]
    assert PoolPlan(site).tuning["prices"] == [[pytest.approx(costs, rel=1e-2)]]


@pytest.mark.parametrize(("objective", "share"), [("qoe", 0.98), ("revenue", 0.9)])
@pytest.mark.parametrize("seed", range(3))
def test_a_small_site_nears_its_exact_optimum_and_foresees_what_it_gives(seed, objective, share):
    region = small_site(seed, objective)
    chain, plan = chain_of(region), PoolPlan(site_of(region))
    optimum, value = chain.optimum(), chain.value_of(plan.stock(), 1.0)
    assert share * optimum <= value <= optimum <= plan.bound() * HOLD_S / 3600
    expected = plan.expected_qoe_between if objective == "qoe" else plan.expected_revenue_between
    assert expected(0, HOLD_S) == pytest.approx(value, rel=0.05)


def test_an_overloaded_fleet_of_like_nodes_finds_its_level_of_prices():
    """Without the search's blur, prices stay low and patient requests fill the fleet."""
    region = city(2_000, nodes=100)
    plan = PoolPlan(site_of(region))
    qoes = sold(plan, traffic_of(region, 14_000))[1]
    assert qoes[6_000:].mean() * 2_000 > 0.88 * plan.bound() * HOLD_S / 3600


def test_the_bound_is_the_fluid_programs():
    region = small_site(1, "qoe")
    site, plan = site_of(region), PoolPlan.quick(site_of(region))
    worth, vmis = State(site).worth, range(len(site.vmis))
    worths = np.array(
        [[worth(at, r.deadline_ms, r.zone, r.service) for at in vmis] for r in site.requests]
    )
    kinds = len(worths)
    rows = np.vstack((np.repeat(np.eye(kinds), len(vmis), 1), np.tile(np.eye(len(vmis)), kinds)))
    limits = [r.rate_per_s * HOLD_S for r in site.requests] + [1] * len(vmis)
    best = -linprog(-worths.ravel(), rows, limits).fun * 3600 / HOLD_S
    assert best * (1 - 1e-5) <= plan.bound() <= best * 1.002


@objectives
def test_a_service_a_hundred_times_slower_gets_its_share_at_a_like_price(objective):
    region = one_box(objective)
    plan, traffic = PoolPlan.quick(site_of(region)), traffic_of(region, 30_000)
    prices, qoes = sold(plan, traffic)
    quick, slow = (traffic.places.services == name for name in ("control", "vision"))
    assert (qoes[slow] > 0).mean() == pytest.approx((qoes[quick] > 0).mean(), rel=0.25)
    assert prices[slow].mean() == pytest.approx(prices[quick].mean(), rel=0.35)
    assert plan.revenue_by_hold == pytest.approx({0.6: 0.99, 60: 0.01}, abs=0.003)


@objectives
@pytest.mark.parametrize("load", [0.1, 30])
def test_an_idle_fleet_sells_to_a_zone_and_a_service_that_the_sample_lacks(objective, load):
    requests = [("hall-a", "control", 50, None, load, 1)]
    site = site_with(HALLS, requests, {"vision": 42.0**2}, objective=objective)
    stock = PoolPlan.quick(site).stock()
    assert stock.offer(50, zone="hall-b", service="control").index == 3
    assert stock.offer(400, zone="hall-a", service="vision").index == 0


def test_for_qoe_a_quiet_fleet_sells_to_any_deadline():
    requests = [(zone, "control", 10, None, 0.5, 1) for zone in ("hall-a", "hall-b")]
    stock = PoolPlan.quick(site_with(HALLS, requests, objective="qoe")).stock()
    assert stock.offer(1e6, zone="hall-a", service="control").index == 0


@objectives
def test_demand_that_would_pay_nothing_moves_no_price(objective):
    honest = [("hall-a", "control", 50, None, 2, 1)]
    plans = (
        PoolPlan.quick(site_with(HALLS, honest + more, objective=objective))
        for more in ([], [("hall-a", "control", 5, 0.0, 900, 1), ("void", "none", 5, None, 900, 1)])
    )
    assert next(plans).tuning == next(plans).tuning


def test_a_flat_tariff_is_expected_from_each_grant():
    requests = [("hall-a", "control", 50, None, 0.01, 1)]
    plan = PoolPlan.quick(site_with(HALLS, requests, floor=3.0, ceiling=3.0))
    assert plan.expected_revenue() == pytest.approx(3 * 36, rel=0.01)


@objectives
def test_a_tuning_as_json_and_a_pickle_give_the_very_same_prices(objective):
    rng = np.random.default_rng(5)
    for _ in range(8):
        plan = PoolPlan.quick(site := random_site(rng, "hard", objective))
        stored = json.loads(json.dumps(plan.tuning, allow_nan=False))
        for again in (PoolPlan(site, stored), pickle.loads(pickle.dumps(plan))):
            assert (again.tuning, again.tuned) == (plan.tuning, False)
            assert np.array_equal(again.prices, plan.prices)
            assert again.expected_revenue() == plan.expected_revenue()


def test_a_tuning_of_another_kind_or_fleet_is_refused_and_may_be_borrowed_from():
    site = site_with(HALLS)
    tuning = PoolPlan.quick(site).tuning
    cutoffs = Plan.quick(site.market, like=tuning)
    with pytest.raises(PolicyError, match="no menu named"):
        PoolPlan(site, cutoffs.tuning)
    with pytest.raises(PolicyError, match="another fleet"):
        PoolPlan(site_with(HALLS[1:]), tuning)


def test_a_pool_is_one_nodes_vmis_with_the_same_services_at_nearly_the_same_speeds():
    speeds = [{"a": 10}, {"a": 10.5}, {"a": 14}, {"a": 10, "b": 5}, {"a": 10, "b": 9}]
    vmis = [SiteVmi("one", 0, None, each) for each in speeds] + [SiteVmi("two", 0, None, {"a": 10})]
    assert sorted(group_into_pools(vmis)) == [[0, 1], [2], [3], [4], [5]]


def test_a_large_fleet_of_unlike_vmis_has_few_pools():
    vmis = [SiteVmi(f"n{at // 10}", 0, None, {"a": 1.2 ** (at % 10)}) for at in range(3_000)]
    assert 300 <= len(group_into_pools(vmis)) <= 1_000


def slower(site, factor, nodes=None):
    def moved(vmi):
        if nodes is not None and vmi.node not in nodes:
            return vmi
        zones_ms, services_ms = ({k: ms * factor for k, ms in each.items()} for each in vmi[2:])
        return SiteVmi(vmi.node, vmi.rtt_ms * factor, zones_ms, services_ms)

    return replace(site, vmis=tuple(map(moved, site.vmis)))


def adjust(plan, site):
    return PoolPlan.adjusted(plan.found, site)


def test_prices_follow_small_changes_of_delay_which_do_not_add_up():
    site = site_of(city(200, "revenue", nodes=40, zones=3))
    plan = PoolPlan.quick(site)
    adjusted = adjust(plan, slower(site, 1.15))
    assert adjusted.prices == pytest.approx(plan.prices / 1.15, rel=2e-3)
    assert np.array_equal(PoolPlan(slower(site, 1.15), adjusted.tuning).prices, adjusted.prices)
    assert not adjusted.tuned
    assert adjust(adjusted, slower(site, 1.3)) is None
    assert adjust(plan, replace(site, requests=site.requests[1:])) is None
    assert adjust(plan, replace(site, market=replace(site.market, floor=1.0))) is None


def test_a_few_nodes_may_come_go_or_change_but_not_many():
    site = site_of(city(200, nodes=60, zones=3))
    plan, first = PoolPlan.quick(site), site.vmis[0].node
    twins = tuple(vmi._replace(node="twin") for vmi in site.vmis if vmi.node == first)
    posted = adjust(plan, replace(site, vmis=site.vmis + twins)).stock().posted_prices("control")
    assert posted[len(site.vmis)] == posted[0]
    assert adjust(plan, slower(site, 3, {first})) is not None
    assert adjust(plan, replace(site, vmis=site.vmis[20:])) is not None
    assert adjust(plan, replace(site, vmis=site.vmis[60:])) is None


def test_an_outage_costs_what_others_cannot_take_over():
    def share(load, down):
        requests = [(zone, "control", 20, None, load, 1) for zone in ("hall-a", "hall-b")]
        plan = PoolPlan.quick(site_with(HALLS, requests, objective="qoe"))
        return plan.share_in_service([index not in down for index in range(6)])

    assert share(0.01, ()) == share(0.01, (0, 3)) == 1
    assert share(0.01, (3, 4, 5)) == pytest.approx(2 / 3, abs=0.01)
    assert share(50, (0, 3)) == pytest.approx(2 / 3, abs=0.1)
    assert share(50, range(6)) == 0


def test_like_nodes_with_room_to_spare_do_not_undercut_each_other():
    """A price of 2 earns 80 a hold, and one of 1 earns 60. No pool alone gains by rising from 1."""
    vmis = [vmi for at in range(40) for vmi in box(f"n{at}", {"hall": 1}, 5, a=4)]
    requests = [("hall", "a", 10, None, 40, 1), ("hall", "a", 20, None, 20, 1)]
    plan = PoolPlan.quick(site_with(vmis, requests))
    assert min(plan.stock().posted_prices("a").values()) > 1.9


def test_a_pool_that_never_leaves_a_state_does_not_spoil_the_costs_of_another():
    vmis = box("stuck", {"hall": 1}, 12, a=1) + box("plain", {"hall": 1}, 1, a=1)
    chains = Chains(Layout(site_with(vmis), [[*range(12)], [12]]))
    sales = np.array([0, *[2.0**20] * 11, 0, 0, 3])
    assert chains.costs(sales, 2 * sales)[-1] == pytest.approx(2 * 3 / (3 + 1), rel=1e-5)
