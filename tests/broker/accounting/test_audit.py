"""The audit of a region with zones, services, reserved VMIs, slowdowns and bounded prices."""

import random

import pytest

from broker.accounting.audit import audit
from broker.allocator.commands import ReviewDemand
from broker.journal.retention import pack_old_plans
from fogwire.messages import Granted, Release, ReportReady
from tests.broker.accounting.books import bill_of
from tests.broker.accounting.plant import CEILING, FLOOR, a_day_at_the_plant, near, open_plant


@pytest.mark.parametrize("seed", range(2))
async def test_it_agrees_with_every_decision_and_with_the_bill(database, seed):
    dice, plant, live, grants = random.Random(seed), await open_plant(database), [], []
    for turn in range(400):
        gateway = dice.choice(["robot-1", "robot-2", "robot-3", "safety-1"])
        answer = plant.allocate(
            dice.choice([5, 12, 20, 80]),
            gateway,
            zone=dice.choice(["hall-a", "hall-a", "hall-b", "yard", None]),
            service=dice.choice(["control", "control", "vision", None]),
            prefer=dice.choice(["speed", "price"]),
            max_price=dice.choice([None, None, 0.4, 1.0]),
            avoid=dice.choice([(), (), ("far",)]),
        )
        if isinstance(answer, Granted):
            plant.node_says(answer.node, ReportReady(lease_id=answer.lease_id))
            live.append((Release(lease_id=answer.lease_id), gateway))
            grants.append(answer)
        if live and dice.random() < 0.2:
            plant.ask(*live.pop(0))
        if turn % 25 == 0:
            faults = dice.choice([{}, {"broken": "no answer"}])
            plant.node_says("near", near(dice.choice([9.0, 14.0, 50.0]), **faults))
        if turn % 130 == 129:
            plant.handle(ReviewDemand())
            plant.replan()
        plant.wait(1)
    for ending in live:
        plant.ask(*ending)
    await plant.commit()
    await pack_old_plans(database, "plant")
    [found], bill = (await audit(database)).values(), await bill_of(database)
    assert (found.granted, found.declined, found.differences) == (
        len(grants),
        400 - len(grants),
        [],
    )
    assert found.revenue == pytest.approx(float(sum(t.amount for t in bill.totals.values())))
    assert {"safety", "slowed", "camera", "a"} <= {line.vmi for line in bill.listed}
    prices = [line.price for line in bill.listed]
    assert (min(prices), max(prices)) == (FLOOR, CEILING)


@pytest.mark.parametrize(
    "tampering", ["zone = 'hall-b'", "service = 'vision'", "gateway = 'safety-1'", "price = 0.4"]
)
async def test_it_reports_a_grant_that_the_rules_would_not_give(database, tampering):
    await a_day_at_the_plant(database)
    assert (await audit(database))["plant"].differences == []
    await database.execute(f"UPDATE fog_leases SET {tampering} WHERE request_id = 'first'")
    assert [each.request_id for each in (await audit(database))["plant"].differences] == ["first"]
