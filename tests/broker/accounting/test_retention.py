"""`keep_leases`, and what a bill and an audit make of it."""

from broker.accounting.audit import audit
from broker.accounting.ledger import Selection, ledger_rows
from broker.journal import history, retention
from broker.journal.choose_database import database_at
from broker.journal.history import Resumption
from broker.journal.retention import delete_old_leases
from fogwire.messages import Draining, Release, Up
from tests.broker.accounting.books import DAY, HOUR, JAN, STEADY, bill_of, hold, on_both, region
from tests.fogwire.region import Served
from tests.servers.waiting import eventually_async


async def ten_days(database):
    """Each day has a plan of its own and two node changes. One lease lasts through them all."""
    plant = await region(database)
    plant.long = plant.allocate(gateway="long")
    for day in range(10):
        plant.reload(**STEADY, price_scale=1.0 + day % 2)
        for news in (Up(), Draining()):
            plant.node_says("far", news)
            hold(plant, HOUR)
        plant.wait(DAY - 2 * HOUR)
    plant.ask(Release(lease_id=plant.long.lease_id), "long")
    await plant.commit()
    return plant


async def keep(plant, seconds):
    await delete_old_leases(plant.journal.database, "plant", seconds, plant.allocator.progress())


async def count(database, table):
    return (await database.fetch(f"SELECT count(*) FROM {table}"))[0][0]


@on_both
async def test_old_leases_go_with_what_only_they_needed(database, monkeypatch):
    monkeypatch.setattr(retention, "_ROWS_AT_ONCE", 3)
    plant = await ten_days(database)
    whole = await bill_of(database, JAN + 7 * DAY)
    await keep(plant, 3.5 * DAY)
    rows = [row async for row in ledger_rows(database, Selection())]
    assert [row.gateway for row in rows] == ["long", *"g" * 6]
    # The plan and the node's state at the cut, and three changes for each later day.
    assert await count(database, "fog_changes") == 2 + 3 * 3
    [found] = (await audit(database)).values()
    assert (found.granted, found.differences) == (6, [])
    assert found.deleted_until.timestamp() == JAN + 6 * DAY + 2 * HOUR
    assert (await bill_of(database, JAN + 7 * DAY)).accounts() == whole.accounts()
    short = await bill_of(database, JAN + 6 * DAY)
    assert {row.status for row in short.accounts() + short.listed} == {"incomplete"}
    assert "until 2024-01-07 02:00:00 UTC" in short.notes()[0]
    again = await region(database, plant.now, price_scale=2.0)
    assert again.allocator.state.serial == plant.allocator.state.serial


async def test_what_is_remembered_for_a_repeat_is_kept(database):
    plant = await region(database)
    hold(plant, 1)
    plant.wait(100)
    await plant.commit()
    await keep(plant, 10)
    assert await count(database, "fog_leases") == 1
    assert (await bill_of(database)).status == "final"


async def test_a_reader_that_deletion_overtakes_begins_again_after_it(database, monkeypatch):
    monkeypatch.setattr(history, "PAGE_ROWS", 5)
    plant = await ten_days(database)
    seen = []
    async for serial, record in history.history(database, "plant", plant.allocator.state.serial):
        if not seen:
            await keep(plant, 3.5 * DAY)
        seen.append((serial, record))
    [(cut, resumption)] = [each for each in seen if isinstance(each[1], Resumption)]
    assert [lease.lease_id for lease in resumption.leases] == [plant.long.lease_id]
    assert [serial for serial, _ in seen] == [*range(1, 6), *range(cut, seen[-1][0] + 1)]


async def test_the_service_deletes_by_its_keep_leases(tmp_path, mosquitto):
    served = Served(tmp_path, mosquitto.url, settings='keep_leases = "1d"')
    state = str(served.config.with_suffix(".db"))
    async with database_at(state, writable=True) as database:
        plant = await region(database, name=served.name)
        for _ in range(2):
            hold(plant, HOUR)
            plant.wait(DAY)
            plant.wait(DAY)
        await plant.commit()

    async def is_empty():
        return await count(reader, "fog_leases") == 0

    async with served, database_at(state, writable=False) as reader:
        await eventually_async(is_empty)
        assert (await audit(reader))[served.name].difference_count == 0
