"""The contract of a journal, over SQLite and real PostgreSQL."""

import asyncio
from dataclasses import replace

import pytest
from msgspec import structs

from broker.accounting.audit import audit
from broker.accounting.ledger import Selection, ledger_rows
from broker.accounting.trace import trace_rows
from broker.errors import BadInputError
from broker.journal import migrations, schema
from broker.journal.batch import unpack
from broker.journal.choose_database import database_at
from broker.journal.database import NotOwnerError
from broker.journal.history import Period
from broker.journal.retention import delete_old_declines
from fogwire.messages import Cancelled, Quote, Release, Released, Up
from tests.broker.allocator.harness import IDLE_MS, REGION, START, URGENT_MS
from tests.broker.journal.harness import RecordedHarness, trade

SETTINGS = {"lease_ttl_s": 60.0, "cloud_fallback": True}


async def ledger(database, region=None, gateway=None, **period):
    selection = Selection(region=region, gateway=gateway, period=Period(**period))
    return [row async for row in ledger_rows(database, selection)]


async def test_a_restart_restores_leases_answers_nodes_and_the_window(state):
    async with database_at(state, writable=True) as database:
        before = await RecordedHarness.claim(database, **SETTINGS)
        live = trade(before)
        await before.commit(positions={"fog.plant.requests": 7})
    async with database_at(state, writable=True) as database:
        after = await RecordedHarness.claim(database, START + 5000, **SETTINGS)
    old, new = before.allocator.state, after.allocator.state
    assert (new.inventory.leases, new.nodes) == (old.inventory.leases, old.nodes)
    assert (new.serial, new.inventory.window_start) == (old.serial, START)
    assert after.claimed.positions == {"fog.plant.requests": 7}
    assert after.allocate(request_id=live.request_id, gateway="=gw é", task={"k": "\0"}) == live
    assert isinstance(after.allocate(request_id="released", max_price=1e6), Released)
    assert isinstance(after.allocate(request_id="never asked"), Cancelled)
    after.node_says("near", Up())
    assert after.allocate(request_id="no capacity").fallback == "cloud"


async def test_timers_resume_where_they_stopped(database):
    before = await RecordedHarness.claim(database, **SETTINGS)
    before.allocate()
    before.wait(20)
    await before.commit()
    after = await RecordedHarness.claim(database, START + 5000, **SETTINGS)
    assert after.wait(39) == []
    assert after.wait(2) != []


async def test_what_was_not_confirmed_is_there_to_publish_again(database):
    recorded = await RecordedHarness.claim(database)
    recorded.allocate()
    await recorded.commit()
    recorded.allocate(request_id="tab\tand\nline\u2028")
    await recorded.commit(confirmed={"mqtt": 1})
    [row] = (await RecordedHarness.claim(database)).claimed.outbox
    assert unpack(row) == recorded.batch.messages["mqtt"]


async def test_a_past_epoch_can_record_nothing(database):
    old = await RecordedHarness.claim(database)
    new = await RecordedHarness.claim(database)
    old.allocate(request_id="old"), new.allocate(request_id="new")
    outcomes = await asyncio.gather(old.commit(), return_exceptions=True)
    await new.commit()
    assert [type(outcome) for outcome in outcomes] == [NotOwnerError]
    assert [row.request_id for row in await ledger(database)] == ["new"]
    with pytest.raises(NotOwnerError):
        await old.journal.confirm("plant", old.claimed.epoch)


async def test_a_node_is_forgotten_in_its_own_region_and_only_by_the_owner(database):
    plant, mill = [await RecordedHarness.claim(database, name=name) for name in ("plant", "mill")]
    for recorded in (plant, mill):
        trade(recorded)
        await recorded.commit()
    await database.execute("UPDATE fog_regions SET epoch = 9 WHERE region = 'mill'")
    await database.write([replace(r.next_write(), forgotten=["far"]) for r in (plant, mill)])
    kept = await database.fetch("SELECT region, node FROM fog_nodes")
    assert sorted(kept) == [("mill", "far"), ("mill", "near"), ("plant", "near")]


async def test_a_batch_that_is_written_twice_counts_once(database):
    recorded = await RecordedHarness.claim(database)
    trade(recorded)
    write = recorded.next_write()
    await recorded.journal.commit(write)
    await recorded.journal.commit(write)
    assert len(await ledger(database)) == 3


async def test_regions_share_a_commit_and_not_a_fate(database):
    shut_out, owner = (
        await RecordedHarness.claim(database),
        await RecordedHarness.claim(database, name="mill"),
    )
    await database.execute("UPDATE fog_regions SET epoch = 9 WHERE region = 'plant'")
    shut_out.allocate(), owner.allocate()
    assert await database.write([shut_out.next_write(), owner.next_write()]) == {"mill"}
    assert [row.region for row in await ledger(database)] == ["mill"]


async def test_pruning_takes_old_declines_and_keeps_the_ledger(database):
    recorded = await RecordedHarness.claim(database)
    trade(recorded)
    for _ in range(4500):
        recorded.allocate(IDLE_MS)
    recorded.wait(10), recorded.wait(700)
    recorded.allocate(IDLE_MS, request_id="remembered")
    await recorded.commit()

    async def prune(before):
        await delete_old_declines(
            database, "plant", recorded.now - before, recorded.allocator.progress()
        )
        return await database.fetch("SELECT request_id FROM fog_declines")

    assert len(await prune(START)) == 4503
    assert await prune(START + 9999) == [("remembered",)]
    assert await database.fetch("SELECT 1 FROM fog_cancellations") == []
    assert len(await ledger(database)) == 3
    assert (await audit(database))["plant"].difference_count == 0


async def test_the_ledger_is_read_beside_the_writer_by_period_and_gateway(state, database):
    recorded = await RecordedHarness.claim(database)
    live = trade(recorded)
    await recorded.commit()
    async with database_at(state, writable=False) as reader:
        rows = await ledger(reader)
        assert [row.end_reason for row in rows] == ["released", None, "cancelled"]
        assert (rows[1].request_id, rows[1].price) == (live.request_id, live.price)
        assert await ledger(reader, gateway="=gw é") == rows[1:2]
        assert await ledger(reader, until=START + 1) == rows[:1]
        assert await ledger(reader, since=START + 1) == rows[1:]


async def test_the_trace_has_declines_and_the_holds_of_ended_leases(database):
    recorded = await RecordedHarness.claim(database)
    trade(recorded)
    await recorded.commit()
    rows = [row async for row in trace_rows(database, None, Period())]
    assert [(row.outcome, row.hold_s) for row in rows] == [
        ("granted", 3),
        ("granted", None),
        ("granted", 0),
        ("below_threshold", None),
        ("no_capacity", None),
    ]


async def test_the_audit_follows_reloads_and_nodes_under_every_policy(database):
    recorded = await RecordedHarness.claim(database)
    trade(recorded)
    recorded.node_says("near", Up())
    for policy in ("window", "steady"):
        for deadlines in ("soft", "hard"):
            recorded.reload(policy=policy, deadlines=deadlines, vmis=REGION.vmis[::2])
            recorded.wait(500)
            recorded.ask(Quote(request_id="q", deadline_ms=URGENT_MS))
            recorded.ask(
                Release(lease_id=recorded.allocate(0.5 if deadlines == "hard" else 0.1).lease_id)
            )
    await recorded.commit()
    found = (await audit(database))["plant"]
    assert (found.granted, found.declined, found.differences) == (7, 2, [])


@pytest.mark.parametrize(
    ("tampering", "request_id", "expected"),
    [
        (
            "fog_leases SET price = price * 1.001 WHERE end_reason = 'released'",
            "released",
            "near/a",
        ),
        ("fog_declines SET deadline_ms = 0.01 WHERE request_id = 'declined'", "declined", "far/a"),
        ("fog_leases SET node = 'near' WHERE node = 'far'", "cancelled", "a free VMI"),
    ],
)
async def test_the_audit_reports_a_changed_record(database, tampering, request_id, expected):
    recorded = await RecordedHarness.claim(database)
    trade(recorded)
    await recorded.commit()
    await database.execute(f"UPDATE {tampering}")
    [difference] = (await audit(database))["plant"].differences
    assert difference.request_id == request_id
    assert difference.expected.startswith(expected)


@pytest.mark.parametrize("writable", [True, False])
async def test_a_later_format_is_refused(state, writable):
    async with database_at(state, writable=True) as database:
        await database.execute("UPDATE fog_journal SET format = format + 1")
    with pytest.raises(BadInputError, match="from a later fogbroker"):
        await database_at(state, writable=writable).__aenter__()


async def test_a_migration_runs_once_and_keeps_the_records(state, monkeypatch):
    async with database_at(state, writable=True) as database:
        recorded = await RecordedHarness.claim(database)
        trade(recorded)
        await recorded.commit()
    step = ("ALTER TABLE fog_leases ADD COLUMN note TEXT",)
    monkeypatch.setattr(migrations, "MIGRATIONS", (*migrations.MIGRATIONS, step))
    for _ in range(2):
        async with database_at(state, writable=True) as upgraded:
            assert await upgraded.fetch("SELECT note FROM fog_leases") == [(None,)] * 3
            assert upgraded.journal_id == database.journal_id


async def test_a_flag_is_read_back_as_a_boolean(state):
    async with database_at(state, writable=True) as database:
        recorded = await RecordedHarness.claim(database)
        trade(recorded)
        await recorded.commit()
        snapshot = (await RecordedHarness.claim(database)).claimed.snapshot
    flags = [snapshot.leases[0].degraded, *(node.cordoned for node in snapshot.nodes)]
    assert [repr(flag) for flag in flags] == ["False"] * 3


async def test_a_column_that_is_left_out_of_a_write_goes_back_to_its_default(database):
    recorded = await RecordedHarness.claim(database)
    recorded.allocate()
    write = recorded.next_write()
    [plain] = write.records[schema.LEASES]
    troubled = structs.replace(plain, degraded=True, at_risk="fault", earlier_us=5)
    for lease in (troubled, plain):
        await database.write([replace(write, records={schema.LEASES: [lease]})])
        rows = await database.fetch(f"SELECT {schema.LEASES.columns} FROM fog_leases")
        assert rows == [structs.astuple(lease)]
