"""The learner alone, on seeded requests."""

import json
from types import SimpleNamespace

import numpy as np
import pytest
from msgspec.structs import replace

from broker.config.market import demand_of, market_of
from broker.config.model import DemandConfig, Vmi
from broker.learning.learner import Learner
from broker.learning.observations import HeardLease, HeardRequest
from policy import Offer, Plan
from tests.broker.learning.site import EIGHT, LEARNS, TOLD, TRUTH, Site, classes


def assert_is_the_truth(demand):
    assert (demand.deadlines_ms, demand.smooth) == ((20.0, 5.0), False)
    assert demand.weights == pytest.approx((0.75, 0.25), abs=0.05)
    assert (*demand.rates_per_s, demand.mean_hold_s) == pytest.approx((2.0, 10.0), rel=0.25)


@pytest.mark.parametrize("objective", ["revenue", "qoe"])
def test_a_cold_region_sells_to_its_first_request(objective):
    region = replace(LEARNS, demand=Learner(LEARNS).demand(LEARNS), objective=objective)
    stock = Plan.quick(market_of(region)).stock()
    assert all(isinstance(stock.offer(deadline_ms), Offer) for deadline_ms in (0.5, 4, 30_000))


def test_a_cold_region_keeps_the_faster_half_of_a_large_fleet_for_requests_that_need_it():
    vmis = tuple(Vmi("edge", str(number), 1 + number / 10) for number in range(40))
    region = replace(LEARNS, vmis=vmis, demand=Learner(LEARNS).demand(replace(LEARNS, vmis=vmis)))
    stock = Plan.quick(market_of(region)).stock()
    assert [stock.offer(deadline_ms).index for deadline_ms in (1, 2.9, 3, 30_000)] == [0, 0, 20, 20]


def test_a_guess_stands_until_there_are_requests_enough():
    guess = DemandConfig(learn=True, deadlines_ms=(2.0,), weights=(1.0,))
    site = Site(replace(LEARNS, demand=guess))
    assert site.run(31).deadlines_ms == (2.0,)
    assert site.run(1).deadlines_ms == (20.0, 5.0)


@pytest.mark.parametrize("names", [EIGHT, ["only"], ["main"] * 500 + ["probe"]], ids=len)
def test_a_steady_demand_is_learnt_and_then_left_alone(names):
    site = Site()
    assert_is_the_truth(site.run(8000, names=names))
    settled = site.changes
    site.run(20_000, names=names)
    assert site.changes == settled < 20


def test_deadlines_that_do_not_recur_are_a_curve():
    demand = Site().run(5000, lambda dice: 1 / dice.expovariate(1))
    urgencies = np.array([0.1, 0.5, 1, 2, 4])
    shares = demand_of(replace(LEARNS, demand=demand)).share_from(urgencies)
    assert demand.smooth
    assert shares == pytest.approx(np.exp(-urgencies), abs=0.03)


def test_a_class_among_other_deadlines_is_priced_so_that_it_buys():
    demand = Site().run(3000, lambda dice: 5.0 if dice.random() < 0.5 else dice.uniform(20, 90))
    offer = Plan.quick(market_of(replace(LEARNS, demand=demand))).stock().offer(5.0)
    assert offer.price > 0.99 * 0.2 / 3


def test_deadlines_one_percent_longer_are_soon_followed():
    site = Site()
    site.run(5000)
    assert site.run(300, lambda dice: classes(dice) * 1.01).deadlines_ms == (20.2, 5.05)


def test_a_change_in_a_rare_urgent_class_is_noticed():
    site = Site()
    site.run(5000, lambda dice: 1.0 if dice.random() < 0.05 else classes(dice))
    later = site.run(1000, lambda dice: 1.01 if dice.random() < 0.05 else classes(dice))
    assert later.deadlines_ms == (20.0, 5.0, 1.01)


@pytest.mark.parametrize("rate", [0.1, 40.0])
def test_a_new_rate_is_followed(rate):
    site = Site()
    site.run(5000)
    assert site.run(8000 if rate > 2 else 300, rate=rate).rates_per_s[0] == pytest.approx(rate, 0.3)


def test_a_busy_region_lets_ripples_pass_and_follows_a_jump_at_once():
    site = Site()
    site.run(10_000, rate=2000, hold_s=0.01)
    site.changes = 0
    for rate in (1500, 2500) * 3:
        site.run(3000, rate=rate, hold_s=0.01)
    assert site.changes == 0
    assert site.run(6000, rate=8000, hold_s=0.01).rates_per_s[0] > 4000


@pytest.mark.parametrize("pause_s", [600, 12 * 3600, 60 * 86_400])
@pytest.mark.parametrize("before", [3000, 3100])
def test_a_pause_changes_nothing(before, pause_s):
    site = Site()
    learnt = site.run(before, hold_s=60.0)
    site.now += pause_s
    for _ in range(12):
        assert site.run(100, hold_s=60.0).rates_per_s == pytest.approx(learnt.rates_per_s, rel=0.05)


def test_a_rate_that_has_fallen_for_good_is_no_pause():
    site = Site()
    site.run(3000, hold_s=1.0)
    assert site.run(200, rate=1e-4, hold_s=1.0).rates_per_s[0] == pytest.approx(1e-4, rel=0.4)


def test_requests_that_come_in_batches_are_planned_for_as_a_batch_at_once():
    site = Site()
    for _ in range(40):
        site.now += 3600
        for _ in range(100):
            site.ask("g", 5.0, 10.0)
    demand = site.learner.demand(LEARNS)
    assert demand.rates_per_s[0] * demand.mean_hold_s == pytest.approx(100, rel=0.3)


def test_leases_that_are_still_live_count_in_the_mean_hold():
    assert Site().run(2000, hold_s=1000.0).mean_hold_s == pytest.approx(1000, rel=0.3)


def test_while_old_leases_hold_most_of_the_time_a_longer_hold_is_planned_for():
    learner = Learner(LEARNS)
    for second in range(96):
        learner.hear(None, HeardRequest("g", 5.0, second))
        if second >= 10:
            learner.lease_ended(None, HeardLease("g", 1.0, 1.0, 1.0))
        live = [HeardLease("g", 1.0, second - n, second - n) for n in range(min(second, 10))]
        learner.review(second, SimpleNamespace(live_leases=lambda _, live=live: live))
    assert learner.demand(LEARNS).mean_hold_s > 3 * (10 * 95 + 86) / 86


def test_a_few_leases_that_are_kept_for_ever_count_for_no_more_than_their_vmis():
    site = Site()
    for _ in range(5):
        site.ask("robot", 5.0, 1e9)
    demand = site.run(3000, hold_s=0.5)
    assert demand.rates_per_s[0] * demand.mean_hold_s == pytest.approx(5 + 1, rel=0.3)


@pytest.mark.parametrize(("before", "flood"), [(0, 10), (2000, 10), (2000, 100)])
def test_a_flood_that_holds_nothing_is_not_demand(before, flood):
    site = Site()
    site.run(before)
    assert_is_the_truth(site.run(20_000 // flood, flood=flood))
    assert site.learner.report()["discounted_gateway"] == "flooder"


def test_a_flood_that_is_never_made_an_offer_leaves_room_in_the_sample():
    site = Site()
    site.run(2000)
    demand = site.run(400, flood=100, lie=5000.0)
    assert demand.deadlines_ms == (5000.0, 20.0, 5.0)
    assert demand.weights[0] < 0.9
    assert demand.rates_per_s[0] * sum(demand.weights[1:]) == pytest.approx(2.0, rel=0.4)


@pytest.mark.parametrize("before", range(8000, 8064, 16))
def test_a_flood_moves_no_weight_wherever_in_a_block_it_begins(before):
    site = Site()
    learnt = site.run(before)
    flooded = site.run(300, flood=10)
    assert (flooded.deadlines_ms, flooded.weights) == (learnt.deadlines_ms, learnt.weights)
    assert flooded.rates_per_s == pytest.approx(learnt.rates_per_s, rel=0.1)


@pytest.mark.parametrize("hub", [16, 160])
def test_an_honest_gateway_with_most_of_the_traffic_counts_in_full(hub):
    assert_is_the_truth(Site().run(6000, names=["hub"] * hub + EIGHT))


def test_a_site_whose_traffic_moves_to_one_gateway_goes_on_learning():
    site = Site()
    site.run(2000)
    site.run(300, lambda dice: 7.0, names=["hub"])
    assert all(site.run(200, lambda _: 7.0, names=["hub"]).deadlines_ms == (7,) for _ in range(15))
    assert site.learner.report()["discounted_gateway"] is None


def test_a_restart_goes_on_from_the_memory():
    site = Site()
    learnt, report = site.run(5000), site.learner.report()
    site.learner, site.changes = Learner(LEARNS, site.learner.memory()), 0
    assert (site.learner.demand(LEARNS), site.learner.report()) == (learnt, report)
    assert site.run(3000) == learnt


def test_the_memory_is_bounded_whatever_is_asked():
    site = Site()
    names = [f"{number:064}" for number in range(20_000)]
    site.run(20_000, lambda dice: 10 ** dice.uniform(-6, 9), names=names)
    assert len(site.learner.memory()) < 80_000


def test_requests_at_one_instant_with_extreme_deadlines_give_a_plan():
    learner = Learner(LEARNS)
    for number in range(600):
        learner.hear(None, HeardRequest("g", (5e-324, 1e308, 1.0 + number)[number % 3], 7.0))
        if learner.review(7.0, Site()):
            Plan.quick(market_of(replace(LEARNS, demand=learner.demand(LEARNS))))
    assert json.loads(json.dumps(learner.report(), allow_nan=False))["requests"] == 600


def test_a_told_region_keeps_its_demand_and_finds_no_fault_with_the_truth():
    site = Site(TOLD)
    for _ in range(50):
        assert site.run(100, lambda dice: classes(dice) * 0.99) == TRUTH
        assert (site.learner.misfit, site.changes) == (None, 0)


@pytest.mark.parametrize(
    ("traffic", "cause"),
    [
        ({"deadline": lambda dice: classes(dice) * 1.01}, "have a deadline of"),
        ({"rate": 20.0}, "not 2/s"),
        ({"hold_s": 0.2}, "not 10s"),
    ],
)
def test_a_told_region_says_what_does_not_fit_until_it_learns(traffic, cause):
    site = Site(TOLD)
    site.run(400, **traffic)
    assert cause in site.learner.misfit
    assert "learn = true" in site.learner.misfit
    site.learner.follow(LEARNS)
    assert site.learner.misfit is None
    assert site.learner.demand(LEARNS).weights == pytest.approx((0.75, 0.25), abs=0.1)
