"""The terms that a lease keeps, where its billing stops, and the revenue in the metrics."""

import random

import pytest
import structlog
from msgspec.structs import replace

from broker.allocator import charges
from broker.allocator.commands import ClockStep, Pause
from broker.allocator.events import LeaseEnded
from broker.config.model import Billing
from broker.journal.choose_database import database_at
from broker.pipeline.totals import Totals
from fogwire.messages import Down, Granted, ListLeases, Quote, Release, Renew, Up
from tests.broker.accounting.books import HOUR, HOURLY, STEADY, hold, region
from tests.broker.allocator.harness import START, URGENT_MS, Harness

DEARER = STEADY | {"price_scale": 9.0, "billing": Billing("USD", 60.0, 5.0, (("*", "all"),))}


def ended(harness):
    return [event.lease for event in harness.recorded(LeaseEnded)]


def billed_s(harness):
    [lease] = ended(harness)
    return lease.billed_until - lease.granted_at


def test_answers_name_the_currency_and_the_period_only_with_billing():
    for settings, terms in ((STEADY, ("EUR", HOUR)), ({}, (None, None))):
        plant = Harness(**settings)
        for answer in plant.ask(Quote(request_id="q", deadline_ms=URGENT_MS)), plant.allocate():
            assert (answer.currency, answer.price_period_s) == terms


def test_the_first_pattern_that_matches_gives_the_account():
    patterns = (("acme-lab", "lab"), ("acme-*", "acme"), ("cam[1]", "odd"), ("robot-?", "acme"))
    plant = Harness(**STEADY | {"billing": replace(HOURLY, accounts=patterns)})
    names = ("acme-lab", "acme-1", "ACME-1", "cam[1]", "robot-7", "robot-77")
    for name in names:
        hold(plant, 1, name)
    assert [lease.account for lease in ended(plant)] == ["lab", "acme", None, "odd", "acme", None]
    indexed = plant.allocator.state.account_patterns
    plant.replan()
    assert plant.allocator.state.account_patterns is indexed


async def test_a_lease_keeps_its_terms_through_a_reload_a_plan_and_a_restart(tmp_path):
    async with database_at(str(tmp_path / "j.db"), writable=True) as database:
        plant = await region(database, START)
        grant = plant.allocate(gateway="acme-1", request_id="old")
        plant.reload(**DEARER)
        plant.replan()
        await plant.commit()
        plant = await region(database, START + 20, **DEARER)
    assert plant.ask(ListLeases(request_id="l"), "acme-1").leases == [grant]
    plant.ask(Release(lease_id=grant.lease_id), "acme-1")
    hold(plant, 1, "acme-1")
    old, new = ended(plant)
    assert (old.currency, old.account, new.currency, new.account) == ("EUR", "acme", "USD", "all")
    assert charges.final_amount(old) == pytest.approx(grant.price * 60 / HOUR)
    assert charges.final_amount(new) == pytest.approx(new.price * 5 / 60)


def test_an_expired_lease_is_billed_to_the_expiry_that_its_holder_was_last_told():
    plant = Harness(**STEADY, lease_ttl_s=100.0)
    grant = plant.allocate()
    plant.wait(50)
    told = plant.ask(Renew(lease_id=grant.lease_id)).expires_at
    plant.now += 1000
    plant.handle(Pause("mqtt", 1000))
    plant.wait(101)
    assert billed_s(plant) == told.timestamp() - START == 150


@pytest.mark.parametrize("release", [False, True])
def test_billing_stops_when_the_node_goes_down(release):
    plant = Harness(**STEADY)
    grant = plant.allocate()
    plant.wait(200)
    plant.node_says(grant.node, Down())
    plant.wait(5)
    if release:
        plant.ask(Release(lease_id=grant.lease_id))
    plant.wait(60)
    assert billed_s(plant) == 200


def test_billing_stops_when_a_silent_node_was_last_heard():
    plant = Harness(**STEADY, node_timeout_s=300.0)
    grant = plant.allocate()
    plant.wait(200)
    plant.node_says(grant.node, Up())
    plant.wait(300)
    plant.wait(60)
    assert billed_s(plant) == 200


@pytest.mark.parametrize("clock_offset_s", [-HOUR, HOUR])
def test_no_one_pays_for_a_step_of_the_clock(clock_offset_s):
    plant = Harness(**STEADY)
    grant = plant.allocate()
    plant.handle(ClockStep(clock_offset_s))
    plant.wait(200)
    plant.ask(Release(lease_id=grant.lease_id))
    assert billed_s(plant) == 200


@pytest.mark.parametrize("seed", range(8))
def test_revenue_accrues_never_falls_and_ends_at_what_is_billed(seed):
    chance, totals = random.Random(seed), Totals(structlog.get_logger())
    plant = Harness(**STEADY, lease_ttl_s=200.0, node_timeout_s=150.0)
    earned, counted, grants = [0.0], 0, []
    for step in range(200):
        node, act = chance.choice(["near", "far"]), chance.random() if step < 190 else 1
        if act < 0.25 and isinstance(answer := plant.allocate(), Granted):
            grants.append(answer.lease_id)
        elif act < 0.5 and grants:
            plant.ask(chance.choice([Release, Renew])(lease_id=chance.choice(grants[-3:])))
        elif act < 0.9:
            plant.node_says(node, Down() if act < 0.55 else Up())
        plant.wait(chance.randrange(1, 40) if step < 190 else 100)
        totals.count(plant.events[counted:])
        counted = len(plant.events)
        totals.revenue.accrue(plant.allocator.state)
        earned.append(totals.revenue.earned_in["EUR"])
    assert earned == sorted(earned)
    assert len(set(earned)) > len(grants) + 1
    assert earned[-1] == pytest.approx(sum(map(charges.final_amount, ended(plant))))
