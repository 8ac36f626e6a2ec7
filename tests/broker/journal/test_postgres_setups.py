"""PostgreSQL as people run it: with pools, standbys, publications and settings of their own."""

import asyncio
from contextlib import ExitStack

import psycopg
import pytest

from broker.errors import BadInputError, RunFailedError
from broker.journal.choose_database import database_at
from broker.journal.database import JournalUnavailableError
from broker.journal.migrations import current_format
from tests.broker.journal.harness import RecordedHarness
from tests.release import journals
from tests.release.versions import PINNED
from tests.servers.postgres import PgBouncer, Primary, Standby, url_of
from tests.servers.waiting import eventually_async

pytestmark = pytest.mark.server


def writer(url, **options):
    return database_at(url, writable=True, **options)


def run(database, statement):
    with psycopg.connect(database.url, autocommit=True) as connection:
        connection.execute(statement)


@pytest.fixture(scope="module")
def pair():
    with ExitStack() as servers:
        primary = servers.enter_context(Primary())
        yield primary, servers.enter_context(Standby(primary))


async def test_the_defaults_of_the_database_do_not_change_what_is_read_back(postgres):
    for setting in ("extra_float_digits = 0", "default_transaction_isolation = serializable"):
        run(postgres, f"ALTER DATABASE {postgres.name} SET {setting}")
    async with writer(postgres.url) as database:
        recorded = await RecordedHarness.claim(database)
        grant = recorded.allocate(1 / 300, request_id="r")
        await recorded.commit()
        assert await database.fetch("SHOW transaction_isolation") == [("read committed",)]
    for writable in (True, False):
        async with database_at(postgres.url, writable=writable) as database:
            rows = await database.fetch("SELECT deadline_ms, price FROM fog_leases")
            assert rows == [(1 / 300, grant.price)]


@pytest.mark.parametrize("upgrading", [False, True])
async def test_a_publication_of_all_tables_hinders_nothing(postgres, upgrading):
    if upgrading:
        journals.restore_postgres(PINNED[0] / "journals", postgres)
    run(postgres, "CREATE PUBLICATION p FOR ALL TABLES")
    async with writer(postgres.url) as database:
        assert not await database.fetch(
            "SELECT tablename FROM pg_publication_tables EXCEPT SELECT table_name "
            "FROM information_schema.table_constraints WHERE constraint_type = 'PRIMARY KEY'"
        )


@pytest.mark.parametrize(
    ("mode", "round_robin"), [("transaction", 0), ("transaction", 1), ("statement", 0)]
)
async def test_a_pool_that_shares_sessions_is_refused(postgres, private, mode, round_robin):
    pool = private(PgBouncer(postgres, mode, server_round_robin=round_robin))
    if round_robin:
        with ExitStack() as busy:
            for _ in range(5):
                busy.enter_context(psycopg.connect(pool.url)).execute("SELECT 1")
    with pytest.raises(RunFailedError, match="pool_mode to session") as refusal:
        await writer(pool.url).open()
    assert not isinstance(refusal.value, JournalUnavailableError)


async def test_replicas_share_regions_through_a_pool_in_session_mode(postgres, private):
    pool = private(PgBouncer(postgres, "session"))
    async with writer(pool.url) as second:
        async with writer(pool.url) as first:
            assert await first.share_out(["a"]) == {"a"}
            assert await second.share_out(["a"]) == set()
        await eventually_async(lambda: second.share_out(["a"]))


async def test_the_writable_one_of_two_hosts_is_found(pair):
    primary, standby = pair
    async with writer(url_of(standby, primary)) as database:
        assert await database.fetch("SELECT inet_server_port()") == [(primary.port,)]
        assert f":{standby.port},127.0.0.1:{primary.port}/" in database.where
    with pytest.raises(JournalUnavailableError, match="read-only"):
        await writer(standby.url).open()


async def test_an_absent_standby_is_named_and_costs_one_connection(pair):
    primary, _ = pair
    async with writer(primary.url) as database:

        async def outcome():
            try:
                return await database.share_out(["a"])
            except JournalUnavailableError as error:
                return str(error)

        async def says(text):
            return text in await outcome()

        assert await says("a")
        database._session.patience_s = 2.1
        primary.set("synchronous_standby_names", "absent")
        try:
            await eventually_async(lambda: says("synchronous_standby_names = 'absent'"))
            assert all([await says("synchronous standby") for _ in range(3)])
            assert database.held == set()
            waiting = "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'SyncRep'"
            assert primary.query(waiting) == [(1,)]
        finally:
            primary.set("synchronous_standby_names", "")

        async def owns():
            return await outcome() == {"a"}

        await eventually_async(owns)


async def test_closing_does_not_wait_for_a_statement(postgres):
    async with writer(postgres.url) as database, writer(postgres.url) as other:
        stuck = asyncio.ensure_future(database.fetch("SELECT pg_sleep(1000)"))
        sleeping = "SELECT pid FROM pg_stat_activity WHERE wait_event = 'PgSleep'"
        await eventually_async(lambda: other.fetch(sleeping))
        await database.close()
        with pytest.raises(JournalUnavailableError, match="there is no connection"):
            await stuck


@pytest.mark.parametrize("half", ["reading", "sending"])
async def test_a_replica_that_freezes_within_a_statement_loses_its_regions(postgres, half):
    async with (
        writer(postgres.url, takeover_after_s=600) as frozen,
        writer(postgres.url, takeover_after_s=1) as successor,
    ):
        assert await frozen.share_out(["a"]) == {"a"}
        assert await successor.share_out(["a"]) == set()
        libpq = frozen._session._connection.pgconn
        if half == "reading":
            libpq.send_query(b"SELECT repeat('x', 1000) FROM generate_series(1, 50000)")
        else:
            libpq.enter_pipeline_mode()
            libpq.send_query_params(b"SELECT 1", None)
        libpq.flush()
        await eventually_async(lambda: successor.share_out(["a"]))


async def test_a_replica_stops_when_a_later_version_upgrades_the_journal(postgres):
    async with writer(postgres.url) as database:
        run(postgres, "UPDATE fog_journal SET format = format + 1")
        with pytest.raises(BadInputError, match="from a later fogbroker"):
            await eventually_async(lambda: database.share_out([]))


async def test_an_upgrade_waits_for_a_dump_and_leaves_the_old_replicas_alone(postgres):
    journals.restore_postgres(PINNED[0] / "journals", postgres)
    with psycopg.connect(postgres.url, application_name="fogbroker", autocommit=True) as old:
        with psycopg.connect(postgres.url, application_name="pg_dump") as dump:
            dump.execute("LOCK TABLE fog_leases IN ACCESS SHARE MODE")
            holder = rf"locked by pg_dump \(process {dump.info.backend_pid}, role fogbroker\)"
            with pytest.raises(JournalUnavailableError, match=holder):
                await writer(postgres.url).open()
            assert old.execute("UPDATE fog_leases SET task = task").rowcount
        old.execute("BEGIN; LOCK TABLE fog_leases IN ROW EXCLUSIVE MODE")
        async with writer(postgres.url) as new:
            assert await new.fetch("SELECT format FROM fog_journal") == [(current_format(),)]
        with pytest.raises(psycopg.OperationalError):
            old.execute("SELECT 1")


async def test_no_time_limit_of_the_database_ends_a_long_transaction(postgres):
    """PostgreSQL 17 added `transaction_timeout`."""
    limits = "SELECT name FROM pg_settings WHERE name ~ '^(statement|transaction)_timeout'"
    with psycopg.connect(postgres.url, autocommit=True) as connection:
        for (name,) in connection.execute(limits).fetchall():
            connection.execute(f"ALTER DATABASE {postgres.name} SET {name} = '1h'")
    for writable in (True, False):
        async with database_at(postgres.url, writable=writable) as database:
            assert await database.fetch(f"{limits} AND setting <> '0'") == []
