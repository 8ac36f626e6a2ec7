"""Demand counts only for what it would pay. These run the allocator, and look at its grants."""

from functools import cache

import pytest
from msgspec.structs import replace

from broker.allocator.commands import FromNode
from broker.config.model import Billing
from fogwire.messages import Draining
from tests.broker.learning.tricks import BY_THE_HOUR, NODES, Plant, Trick, play, region_of

REQUESTS = 1200
ONCE = Billing("EUR")


@cache
def calm(billing):
    return play(region_of(billing), requests=REQUESTS)


@pytest.mark.parametrize(
    ("billing", "trick"),
    [
        (ONCE, Trick(max_price=0)),
        (ONCE, Trick(max_price=1e-4, requests=1)),
        (ONCE, Trick(gets_ready=False, hold_s=1)),
        (ONCE, Trick(avoid=NODES)),
        (None, Trick(hold_s=0.002, requests=3)),
        (BY_THE_HOUR, Trick(hold_s=0.002)),
        (BY_THE_HOUR, Trick(hold_s=1, cancels=True, requests=0.3, from_share=0.3)),
        (BY_THE_HOUR, Trick(deadline_ms=1.9, requests=1)),
    ],
)
def test_a_gateway_that_pays_little_costs_the_others_little(billing, trick):
    tricked = play(region_of(billing), [trick], requests=REQUESTS)
    assert tricked.grants[True] > 0.85 * calm(billing).grants[True]
    assert sum(tricked.paid.values()) > 0.85 * calm(billing).paid[True]


@pytest.mark.parametrize(
    ("deadlines", "trick"),
    [
        ("hard", Trick(walks_above=0, requests=1)),
        ("hard", Trick(walks_above=0.01, bursts=12)),
        ("soft", Trick(walks_above=0.01, requests=0.001, deadline_ms=0.01)),
    ],
)
def test_a_gateway_that_leaves_once_it_has_raised_the_prices_is_found_out(deadlines, trick):
    region = replace(region_of(BY_THE_HOUR), deadlines=deadlines)
    assert play(region, [trick]).grants[True] > 0.85 * play(region).grants[True]


def test_a_deadline_that_nothing_meets_does_not_pass_for_a_longer_one_under_a_ceiling():
    plant = Plant(region_of(Billing("EUR", ceiling=0.001)))
    steady(plant, 20, Trick(deadline_ms=0.01))
    assert plant.inputs.learner.report()["deadlines_ms"] == [0.01]


def test_a_gateway_that_had_the_region_to_itself_does_not_keep_the_others_out():
    trick = Trick(hold_s=0.002, from_share=-1)
    tricked = play(region_of(BY_THE_HOUR), [trick], requests=REQUESTS)
    assert tricked.grants[True] > 0.85 * calm(BY_THE_HOUR).grants[True]


def test_an_urgent_gateway_that_pays_is_planned_for():
    tally = play(region_of(BY_THE_HOUR), [Trick(requests=0.3)], requests=REQUESTS)
    assert tally.paid[False] > 4 * calm(BY_THE_HOUR).paid[True]


def steady(plant, count, trick, gateway="honest-0"):
    leases = []
    for _ in range(count):
        plant.advance(plant.now + 6)
        leases.append(plant.ask(gateway, trick, trick.hold_s))
    return leases


@pytest.mark.parametrize("most", [Trick(max_price=0.001), Trick()], ids=["max_price", "ceiling"])
def test_a_region_learns_to_ask_no_more_than_its_requests_will_pay(most):
    plant = Plant(region_of(Billing("EUR", ceiling=None if most.max_price else 0.001)))
    steady(plant, 100, most)
    patient = plant.ask("honest-1", Trick(deadline_ms=400), 1)
    assert patient.price <= 0.001
    assert all(0.0004 < lease.price <= 0.001 for lease in steady(plant, 20, most))


def test_what_no_price_would_sell_is_not_demand():
    plant = Plant(replace(region_of(Billing("EUR", floor=1.0)), max_leases_per_gateway=1))
    plant.ask("full", Trick(), 1e6)
    for gateway, trick in (
        ("full", Trick()),
        ("g", Trick(max_price=0.9)),
        ("g", Trick(again=True)),
    ):
        steady(plant, 3, trick, gateway)
    assert plant.inputs.learner.report()["requests"] == 1


def test_a_holder_that_moves_off_a_draining_node_is_no_new_demand():
    plant = Plant(region_of(ONCE))
    steady(plant, 100, Trick(hold_s=30))
    held = plant.allocator.state.inventory.by_node["a"]
    before, moving = plant.inputs.learner.report()["requests"], len(held)
    plant.handle(FromNode("a", Draining()))
    for _ in range(moving + 1):
        plant.ask("honest-0", Trick(), 30)
    assert moving > 1
    assert plant.inputs.learner.report()["requests"] == before + 1
