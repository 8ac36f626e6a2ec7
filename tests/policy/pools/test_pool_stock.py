"""The rule of sale among pools, on random sites in random states."""

import math
import pickle
from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
import pytest

from policy import Offer
from policy.pools.plan import PoolPlan
from tests.policy.pools.sites import ZONES, State, box, fits, random_site, site_with

rules = pytest.mark.parametrize(
    ("deadlines", "objective"), [*product(("hard", "soft"), ("revenue", "qoe"))]
)


@cache
def plans(deadlines, objective):
    rng = np.random.default_rng(22)
    return [PoolPlan.quick(random_site(rng, deadlines, objective)) for _ in range(16)]


def situations(deadlines, objective, requests):
    rng = np.random.default_rng(7)
    for plan in plans(deadlines, objective) * 3:
        state = State.random(rng, plan.layout.site)
        stock = state.put_on(plan.stock())
        for _ in range(requests):
            yield rng, plan, state, stock, state.random_request(rng)


@rules
@pytest.mark.parametrize("prefer", ["speed", "price"])
def test_a_grant_is_free_runs_its_service_and_fits_and_a_decline_has_its_true_reason(
    deadlines, objective, prefer
):
    outcomes, must_fit = set(), deadlines == "hard" or prefer == "price"
    for rng, plan, state, stock, request in situations(deadlines, objective, 25):
        (deadline_ms, zone, service), vmis = request, range(len(state.site.vmis))
        avoid = set(rng.choice(vmis, rng.choice([0, 0, 4])).tolist())
        offer = stock.offer(deadline_ms, 0.0, prefer, zone=zone, service=service, avoid=avoid)
        delays_ms = {index: state.delay_ms(index, zone, service) for index in vmis}
        matching = {index for index in vmis if delays_ms[index] < math.inf}
        enough = {
            at for at in matching - state.down if fits(delays_ms[at], deadline_ms) or not must_fit
        }
        usable = enough - state.leased - avoid
        if isinstance(offer, Offer):
            assert offer.index in usable
            assert offer.meets_deadline == fits(delays_ms[offer.index], deadline_ms)
            worth = state.worth(offer.index, *request)
            assert offer.qoe * plan.market.price_scale == pytest.approx(worth)
            assert 0 <= offer.price <= (worth * (1 + 1e-9) if prefer == "speed" else math.inf)
        elif usable:
            assert (offer, prefer) == ("below_threshold", "speed")
        elif enough or (matching and not must_fit):
            assert offer == "no_capacity"
        else:
            assert offer == ("deadline_infeasible" if matching else "no_match")
        outcomes.add(offer if isinstance(offer, str) else "granted")
        free = matching - state.down - state.leased - avoid
        fastest = stock.fastest_free(zone, service, avoid)
        assert delays_ms.get(fastest) == min((delays_ms[at] for at in free), default=None)
    assert outcomes >= {"granted", "no_match", "no_capacity"}


@rules
def test_no_request_gains_by_misreporting_its_deadline_or_its_zone(deadlines, objective):
    tempted = 0
    for rng, _, state, stock, request in situations(deadlines, objective, 6):
        deadline_ms, zone, service = request

        def kept(offer, state=state, request=request):
            return state.worth(offer.index, *request) - offer.price if type(offer) is Offer else 0

        honest = stock.offer(deadline_ms, zone=zone, service=service)
        claims = (deadline_ms, 1e9, *(state.random_request(rng)[0] for _ in range(4)))
        for claim, where, prefer in product(claims, (None, *ZONES), ("speed", "price")):
            offer = stock.offer(claim, 0.0, prefer, zone=where, service=service)
            assert kept(offer) <= kept(honest) + 1e-9 * abs(
                kept(offer) + getattr(offer, "price", 0)
            )
            tempted += type(offer) is Offer and offer[:2] != honest[:2]
    assert tempted > 300


@rules
def test_each_preference_takes_its_best_of_the_posted_prices(deadlines, objective):
    for _, _, state, stock, request in situations(deadlines, objective, 10):
        deadline_ms, zone, service = request
        posted = stock.posted_prices(service)
        assert not posted.keys() & (state.leased | state.down)
        fitting = [
            posted[at] for at in posted if fits(state.delay_ms(at, zone, service), deadline_ms)
        ]
        cheapest = stock.offer(deadline_ms, 0.0, "price", zone=zone, service=service)
        assert getattr(cheapest, "price", None) == min(fitting, default=None)
        most = max([0, *(state.worth(at, *request) - price for at, price in posted.items())])
        offer = stock.offer(deadline_ms, zone=zone, service=service)
        kept = state.worth(offer.index, *request) - offer.price if type(offer) is Offer else 0
        assert kept == pytest.approx(most, abs=1e-9 * getattr(offer, "price", 0))


@rules
def test_an_offer_depends_on_the_state_and_not_on_the_way_there(deadlines, objective):
    rng = np.random.default_rng(3)
    for plan in plans(deadlines, objective):
        before, now = (State.random(rng, plan.layout.site) for _ in range(2))
        requests = [now.random_request(rng) for _ in range(30)]

        def offers(stock, requests=requests):
            return [stock.offer(ms, zone=zone, service=name) for ms, zone, name in requests]

        idle, used = offers(plan.stock()), before.put_on(plan.stock())
        offers(used)
        for index in before.leased:
            used.give_back(index)
        used.set_in_service(before.down, True)
        for node in before.slowed:
            used.set_slowed(node, {}, {})
        assert offers(now.put_on(used)) == offers(now.put_on(plan.stock()))
        assert offers(plan.stock()) == idle


def test_a_floor_and_a_ceiling_move_the_price_and_never_the_vmi():
    moved = 0
    for _, plan, state, stock, (deadline_ms, zone, service) in situations("hard", "revenue", 4):
        site = replace(state.site, market=replace(plan.market, floor=0.01, ceiling=2.0))
        bounded = state.put_on(PoolPlan(site, plan.tuning).stock())
        free, held = (
            each.offer(deadline_ms, zone=zone, service=service) for each in (stock, bounded)
        )
        if isinstance(free, Offer):
            moved += free != held
            free = free._replace(price=min(max(free.price, 0.01), 2.0))
        assert held == free
        assert all(0.01 <= price <= 2 for price in bounded.posted_prices(service).values())
    assert moved


def test_a_slowed_vmi_is_still_sold_to_the_class_that_it_was_priced_for():
    vmis = box("box", {"near": 1, "far": 20}, 1, control=4)
    stock = PoolPlan.quick(site_with(vmis, [("far", "control", 100, None, 1, 1)])).stock()
    planned = stock.offer(100, zone="far", service="control")
    assert planned.price == pytest.approx(planned.qoe, rel=0.04)
    for slowed in (({"far": 44}, {}), ({}, {0: {"control": 28}})):
        stock.set_slowed("box", *slowed)
        offer = stock.offer(100, zone="far", service="control")
        assert offer.qoe == pytest.approx(planned.qoe / 2)
        assert 0 < offer.price <= planned.price / 2 * (1 + 1e-9)


def test_invented_names_leave_nothing_behind():
    stock = plans("hard", "qoe")[0].stock()
    size = len(pickle.dumps(stock))
    for number in range(200):
        stock.offer(50, zone=f"zone-{number}", service="control")
        stock.offer(50, service=f"service-{number}")
    assert len(pickle.dumps(stock)) == size


def test_a_vmi_cannot_be_taken_or_given_back_twice():
    stock = plans("hard", "qoe")[0].stock()
    with pytest.raises(ValueError, match="not leased"):
        stock.give_back(0)
    stock.take(0)
    with pytest.raises(ValueError, match="already leased"):
        stock.take(0)
