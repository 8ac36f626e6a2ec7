"""The books, when the wall clock steps."""

import pytest

from broker.allocator.clock_doubts import DOUBT_S, ClockDoubts
from broker.allocator.commands import ClockStep
from broker.journal import retention
from fogwire.messages import Release, Renew
from tests.broker.accounting.books import DAY, HOUR, JAN, bill_of, hold, region
from tests.broker.allocator.harness import IDLE_MS

YEARS = 3 * 365 * DAY


async def held_s(database, *period):
    return [line.held_s for line in (await bill_of(database, *period)).listed]


async def delete(plant):
    """Return how many leases and declines are left."""
    await plant.commit()
    database, progress = plant.journal.database, plant.allocator.progress()
    await retention.delete_old_leases(database, "plant", 730 * DAY, progress)
    await retention.delete_old_declines(database, "plant", 30 * DAY, progress)
    tables = "fog_leases", "fog_declines"
    return [(await database.fetch(f"SELECT count(*) FROM {table}"))[0][0] for table in tables]


async def with_old_records(database):
    plant = await region(database)
    hold(plant, HOUR)
    plant.allocate(IDLE_MS)
    plant.wait(HOUR), plant.wait(HOUR)
    await plant.commit()
    return plant


@pytest.mark.parametrize("back_s", [1800, 40 * DAY])
async def test_a_step_back_costs_no_time_and_changes_no_final_bill(database, back_s):
    plant = await region(database, lease_ttl_s=3650.0)
    grant = plant.allocate()
    plant.wait(3610)
    await plant.commit()
    final = await bill_of(database, JAN - 50 * DAY, JAN + HOUR)
    plant.handle(ClockStep(back_s))
    plant.ask(Renew(lease_id=grant.lease_id))
    hold(plant, 90)
    plant.ask(Release(lease_id=grant.lease_id))
    await plant.commit()
    again = await bill_of(database, JAN - 50 * DAY, JAN + HOUR)
    assert (final.status, again.status, again.listed) == ("final", "final", final.listed)
    assert await held_s(database) == [3700, 90]


async def test_a_step_back_while_the_service_is_stopped_changes_no_final_bill(database):
    plant = await with_old_records(database)
    final = await bill_of(database, JAN, JAN + 2 * HOUR)
    plant = await region(database, plant.now - 2.5 * HOUR)
    plant.now += 2.5 * HOUR
    hold(plant, 90)
    await plant.commit()
    assert (await bill_of(database, JAN, JAN + 2 * HOUR)).listed == final.listed
    assert await held_s(database) == [HOUR, 90]


async def test_an_expiry_is_billed_in_full_across_a_step_forward(database):
    plant = await region(database, lease_ttl_s=100.0)
    plant.allocate()
    plant.handle(ClockStep(-HOUR))
    plant.wait(101)
    await plant.commit()
    assert await held_s(database) == [100]


async def test_a_few_seconds_years_ahead_delete_nothing_and_leave_the_month_whole(database):
    plant = await with_old_records(database)
    across = plant.allocate()
    plant.handle(ClockStep(-YEARS))
    meanwhile = plant.allocate()
    plant.wait(5)
    assert await delete(plant) == [3, 1]
    plant.handle(ClockStep(0.0))
    hold(plant, 100)
    for grant in (across, meanwhile):
        plant.ask(Release(lease_id=grant.lease_id))
    await plant.commit()
    assert await held_s(database) == [HOUR, 105, 105, 100]


async def test_a_clock_that_stepped_while_the_service_was_stopped_is_believed_after_a_day(database):
    plant = await with_old_records(database)
    for away_s in (YEARS, 2 * DAY):
        plant = await region(database, plant.now + away_s)
        plant.wait(DOUBT_S / 2 - 1)
        assert await delete(plant) == [1, 1]
    plant.wait(3)
    assert await delete(plant) == [0, 0]


async def test_declines_that_are_dated_years_ahead_do_not_stay_for_years(database):
    plant = await region(database)
    plant.handle(ClockStep(-YEARS))
    plant.allocate(IDLE_MS)
    plant.handle(ClockStep(0.0))
    plant.wait(HOUR), plant.wait(HOUR)
    assert await delete(plant) == [0, 0]


def test_a_clock_that_steps_all_day_is_remembered_in_few_steps_and_never_falls_far_behind():
    doubts = ClockDoubts([])
    for minute in range(3 * 1440):
        doubts.add_step(1.0, now := minute * 60.0, now + minute)
        assert len(doubts.steps(now)) <= 8
    assert -3 * 1440 < doubts.sure_time(now, 0.0) <= -1440
