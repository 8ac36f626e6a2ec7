"""Bills of what the allocator recorded."""

import time
from fractions import Fraction

import pytest
from msgspec.structs import replace

from broker.accounting.audit import audit
from broker.allocator.commands import ClockStep
from broker.journal import history
from broker.journal.choose_database import database_at
from fogwire.messages import Down, Release, Renew, Up
from tests.broker.accounting.books import (
    DAY,
    HOUR,
    HOURLY,
    JAN,
    STEADY,
    bill_of,
    hold,
    on_both,
    region,
)


def owed(bill):
    return {key: total.amount for key, total in bill.totals.items()}


def rate(grant):
    return Fraction(repr(grant.price))


@on_both
async def test_a_lease_is_split_and_its_minimum_falls_where_it_ends(database):
    plant = await region(database)
    long = hold(plant, 2 * HOUR - 10, "acme-1")
    short = hold(plant, 30, "acme-2")
    await plant.commit()
    first = await bill_of(database, JAN, JAN + HOUR)
    second = await bill_of(database, JAN + HOUR, JAN + 2 * HOUR)
    third = await bill_of(database, JAN + 2 * HOUR)
    assert owed(first) == {("acme", "EUR"): rate(long)}
    assert owed(second) == {("acme", "EUR"): (rate(long) * 3590 + rate(short) * 10) / 3600}
    assert owed(third) == {("acme", "EUR"): rate(short) * 50 / 3600}
    assert [(line.held_s, line.minimum_adds_s) for line in third.listed] == [(20, 30)]


async def test_a_single_charge_falls_at_the_grant_and_currencies_stay_apart(database):
    plant = await region(database, billing=None)
    bare = hold(plant, HOUR)
    plant.reload(**STEADY | {"billing": replace(HOURLY, currency="JPY", per_s=None)})
    once = hold(plant, HOUR)
    await plant.commit()
    before = await bill_of(database, JAN, JAN + 1.5 * HOUR)
    after = await bill_of(database, JAN + 1.5 * HOUR)
    assert owed(before) == {("g", None): rate(bare), ("g", "JPY"): rate(once)}
    assert [(row.currency, row.held_s, row.amount) for row in after.accounts()] == [
        ("JPY", 1800, "0")
    ]
    [found] = (await audit(database)).values()
    assert (found.currency, found.revenue) == ("JPY", once.price)
    assert found.other_revenue == {"": bare.price}


@on_both
async def test_a_lease_that_spans_the_whole_period_is_found(database):
    plant = await region(database)
    ended_soon, ended_late, live = (plant.allocate() for _ in range(3))
    plant.wait(5 * HOUR)
    plant.ask(Release(lease_id=ended_soon.lease_id))
    hold(plant, 1)
    plant.allocator.state.serial += 2 * history.LONG_LEASE_SERIALS
    plant.ask(Release(lease_id=ended_late.lease_id))
    await plant.commit()
    bill = await bill_of(database, JAN + HOUR, JAN + 2 * HOUR)
    assert [(line.lease_id, line.held_s) for line in bill.listed] == [
        (grant.lease_id, HOUR) for grant in (ended_soon, ended_late, live)
    ]
    assert bill.status == "final"


async def test_leases_are_found_after_the_clock_stepped_back(database):
    plant = await region(database)
    for clock_offset_s in (5 * DAY, 11 * DAY, 0, 0):
        for _ in range(5):
            hold(plant, 100)
        plant.handle(ClockStep(clock_offset_s))
        plant.wait(DAY)
    await plant.commit()
    days = [await bill_of(database, JAN + n * DAY, JAN + (n + 1) * DAY) for n in range(-9, 4)]
    assert [len(day.listed) for day in days] == [5, 0, 0, 0, 0, 5, 0, 0, 0, 5, 0, 0, 5]


@pytest.mark.parametrize(
    ("settings", "trouble", "held_s"),
    [
        ({"lease_ttl_s": 90.0}, None, 90),
        ({"node_grace_s": 60.0, "billing": replace(HOURLY, minimum_s=90.0)}, Down(), 80),
        ({"node_timeout_s": 45.0, "node_grace_s": 0.0}, Up(), 80),
    ],
    ids=["expiry", "node down", "node silent"],
)
async def test_a_bill_is_provisional_while_a_lease_may_yet_stop_short(
    database, settings, trouble, held_s
):
    plant = await region(database, **settings)
    grant = plant.allocate()
    for _ in range(2):
        plant.wait(40)
        plant.node_says(grant.node, Up())
    if trouble:
        plant.node_says(grant.node, trouble)
    # The time is recorded, and no timer has fired yet.
    plant.now += 30
    plant.handle(ClockStep(0.0))
    await plant.commit()
    assert (await bill_of(database, JAN, JAN + 100)).status == "provisional"
    assert (await bill_of(database, JAN, JAN + 100, account="another")).status == "final"
    sure = await bill_of(database, JAN, JAN + 60)
    assert sure.status == "final"
    for _ in range(6):
        plant.wait(15)
    await plant.commit()
    [row] = (await bill_of(database, JAN, JAN + 100)).accounts()
    assert (row.status, row.held_s) == ("final", held_s)
    assert (await bill_of(database, JAN, JAN + 60)).listed == sure.listed


async def test_a_renewal_settles_a_bill(database):
    plant = await region(database, lease_ttl_s=90.0)
    grant = plant.allocate()
    plant.wait(80)
    plant.ask(Renew(lease_id=grant.lease_id))
    await plant.commit()
    assert (await bill_of(database, JAN, JAN + 100)).status == "provisional"
    plant.wait(20)
    await plant.commit()
    assert (await bill_of(database, JAN, JAN + 100)).status == "final"


async def test_a_period_that_has_not_ended_is_provisional(database):
    await (await region(database)).commit()
    bill = await bill_of(database, JAN, time.time() + DAY)
    assert bill.notes() == ["This bill is provisional: its period has not ended."]


@on_both
async def test_a_service_that_is_behind_may_yet_record_a_grant_and_a_stopped_one_cannot(state):
    async def status():
        async with database_at(state, writable=False) as reader:
            return (await bill_of(reader)).status

    async with database_at(state, writable=True) as database:
        plant = await region(database)
        hold(plant, 10)
        await plant.commit()
        assert await status() == "provisional"
    # PostgreSQL ends the session a moment after its client has left.
    assert any([await status() == "final" for _ in range(3)])
