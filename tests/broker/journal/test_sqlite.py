import asyncio
import shutil
import sqlite3
import threading
from contextlib import closing
from pathlib import Path

import pytest

from broker.accounting.audit import audit
from broker.errors import BadInputError, RunFailedError
from broker.journal import sqlite
from broker.journal.choose_database import database_at
from broker.journal.copying import back_up, migrate
from broker.journal.migrations import current_format
from fogwire.messages import Cancelled, Released
from tests.broker.allocator.harness import START
from tests.broker.journal.harness import RecordedHarness, trade
from tests.broker.journal.test_journal import SETTINGS, ledger

RELEASED_FORMATS = Path(__file__).with_name("formats")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "journal.db"


def writer(state):
    return database_at(str(state), writable=True)


async def test_commits_are_fully_synced_to_a_write_ahead_log(path):
    async with writer(path) as database:
        assert await database.fetch("PRAGMA journal_mode") == [("wal",)]
        assert await database.fetch("PRAGMA synchronous") == [(2,)]


async def test_a_slow_disk_does_not_hold_up_the_event_loop(path, monkeypatch):
    monkeypatch.setattr(sqlite, "_QUICK_COMMIT_S", 0)
    async with writer(path) as database:
        recorded, loop_turned, waited = await RecordedHarness.claim(database), threading.Event(), []
        loop = asyncio.get_running_loop()

        def stall(statement):
            if statement == "COMMIT":
                loop.call_soon_threadsafe(loop_turned.set)
                waited.append(loop_turned.wait(30))

        database._connection.set_trace_callback(stall)
        recorded.allocate()
        await recorded.commit()
        assert (waited, len(await ledger(database))) == ([True], 1)


async def test_a_second_writer_is_refused_by_any_name_for_the_file(path):
    alias = path.with_name("alias.db")
    alias.symlink_to(path)
    async with writer(path):
        with pytest.raises(RunFailedError, match="in use by another fogbroker"):
            await writer(alias).__aenter__()


@pytest.mark.parametrize(
    ("script", "cause"),
    [
        ("CREATE TABLE recipes (name)", "not a fogbroker journal"),
        ("CREATE TABLE fog_journal AS SELECT 'x' AS id, 99 AS format", "format 99"),
    ],
)
async def test_a_file_that_is_not_ours_to_open_is_left_untouched(path, script, cause):
    with closing(sqlite3.connect(path)) as connection:
        connection.executescript(script)
    saved = path.read_bytes()
    with pytest.raises(BadInputError, match=cause):
        await writer(path).__aenter__()
    assert (path.read_bytes(), list(path.parent.iterdir())) == (saved, [path])


async def test_a_backup_beside_the_writer_can_be_served(path):
    copy = path.with_name("copy.db")
    async with writer(path) as database:
        recorded = await RecordedHarness.claim(database)
        live = trade(recorded)
        await recorded.commit()
        await back_up(str(path), copy)
        with pytest.raises(BadInputError, match="already exists"):
            await back_up(str(path), copy)
    async with writer(copy) as restored:
        assert (await RecordedHarness.claim(restored)).live == {live.lease_id}


async def test_a_journal_moves_into_postgresql_whole_and_once(path, postgres):
    async with writer(path) as source:
        recorded = await RecordedHarness.claim(source)
        trade(recorded)
        for _ in range(4500):
            recorded.allocate()
        await recorded.commit(positions={"topic": 3})
        with pytest.raises(RunFailedError, match="in use"):
            await migrate(str(path), postgres.url)
    assert (await migrate(str(path), postgres.url))["declines"] == 4502
    with pytest.raises(BadInputError, match="already holds a journal"):
        await migrate(str(path), postgres.url)
    async with writer(path) as source, writer(postgres.url) as target:
        assert target.journal_id == source.journal_id
        assert await ledger(target) == await ledger(source)
        assert (await RecordedHarness.claim(target)).claimed == (
            await RecordedHarness.claim(source)
        ).claimed


@pytest.mark.parametrize("number", range(1, current_format() + 1))
async def test_a_journal_of_each_released_format_opens_whole(path, number):
    """Each file holds `trade` under SETTINGS. Add one for a new format, and never rewrite one."""
    shutil.copy(RELEASED_FORMATS / f"format-{number}.db", path)
    async with writer(path) as database:
        rows = await ledger(database)
        assert [(row.node, row.vmi, row.end_reason) for row in rows] == [
            ("near", "a", "released"),
            ("near", "b", None),
            ("far", "a", "cancelled"),
        ]
        found = (await audit(database))["plant"]
        assert (found.granted, found.declined, found.differences) == (3, 2, [])
        recorded = await RecordedHarness.claim(database, START + 100, **SETTINGS)
        assert recorded.live == {rows[1].lease_id}
        assert recorded.claimed.positions == {"fog.plant.requests": 7}
        assert len(recorded.claimed.outbox) == 1
        assert {n: (r.state, r.seq) for n, r in recorded.allocator.state.nodes.items()} == {
            "near": ("draining", 4),
            "far": ("down", 2),
        }
        assert isinstance(recorded.allocate(request_id="released", max_price=1e6), Released)
        assert isinstance(recorded.allocate(request_id="never asked"), Cancelled)
        await recorded.commit()


async def test_an_earlier_format_is_read_in_words_that_sqlite_3_34_has(path, monkeypatch):
    monkeypatch.setattr(sqlite3, "sqlite_version_info", (3, 34, 1))
    shutil.copy(RELEASED_FORMATS / "format-1.db", path)
    async with database_at(str(path), writable=False) as database:
        database._connection.set_trace_callback((statements := []).append)
        assert (await audit(database))["plant"].granted == len(await ledger(database)) == 3
    assert any(each.startswith("WITH") for each in statements)
    assert not any("MATERIALIZED" in each for each in statements)
