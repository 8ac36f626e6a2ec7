from collections import Counter

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from broker.allocator import answer_cache
from broker.errors import BadInputError, RunFailedError
from broker.journal.choose_database import database_at
from broker.journal.database import PAGE_ROWS, JournalUnavailableError
from broker.journal.journal import Journal
from broker.journal.sharing import fair_owners
from fogwire.messages import Cancel, Release
from tests.broker.allocator.harness import IDLE_MS
from tests.broker.journal.harness import RecordedHarness
from tests.servers.waiting import eventually_async

REGIONS = ["a", "b", "c", "d"]


async def share(database, regions=REGIONS):
    ours = await database.share_out(regions)
    for region in database.held - ours:
        await database.let_go(region)
    return ours


async def test_regions_move_when_a_replica_joins_and_when_it_leaves(postgres):
    async with database_at(postgres.url, writable=True) as first:
        assert await share(first) == set(REGIONS)
        async with database_at(postgres.url, writable=True) as second:
            assert await share(second) == set()
            kept, taken = await share(first), await share(second)
            assert (len(kept), kept | taken) == (2, set(REGIONS))
            assert len(taken) == 2

        async def has_all():
            return await share(first) == set(REGIONS)

        await eventually_async(has_all)


async def test_a_lost_session_holds_nothing_until_it_shares_again(postgres):
    async with database_at(postgres.url, writable=True) as database:
        await share(database)
        with pytest.raises(JournalUnavailableError):
            await database.fetch("SELECT pg_terminate_backend(pg_backend_pid())")
        assert database.held == set()
        assert await eventually_async(lambda: share(database))


async def test_a_wrong_password_is_not_retried_or_shown(postgres):
    with pytest.raises(RunFailedError, match="password authentication failed") as refusal:
        await database_at(postgres.url.replace(postgres.password, "hunter2"), writable=True).open()
    assert not isinstance(refusal.value, JournalUnavailableError)
    assert "hunter2" not in str(refusal.value)


async def test_the_password_can_come_from_a_file(postgres, tmp_path, monkeypatch):
    (tmp_path / "password").write_text(f"{postgres.password}\n")
    monkeypatch.setenv("FOGBROKER_STATE_PASSWORD_FILE", str(tmp_path / "password"))
    async with database_at(postgres.url_without_password, writable=True) as database:
        assert database.journal_id


@pytest.mark.parametrize("url", ["u:hun%ter2@h/d", "u:hun/ter2@h/d", "u:hun@ter2@h/d"])
def test_a_password_that_breaks_its_url_is_not_shown(url):
    with pytest.raises(BadInputError, match="percent-encode") as refusal:
        database_at(f"postgresql://{url}", writable=True)
    assert "ter2" not in str(refusal.value)


@settings(derandomize=True, database=None, deadline=None)
@given(st.integers(1, 5), st.lists(st.integers(0, 6), min_size=1, max_size=20))
def test_sharing_settles_evenly_and_then_moves_nothing(replicas, first_owners):
    candidates = {str(region): range(replicas) for region in range(len(first_owners))}
    owners = {str(region): owner for region, owner in enumerate(first_owners)}
    for _ in range(replicas):
        owners = fair_owners(candidates, owners, Counter())
    loads = [list(owners.values()).count(replica) for replica in range(replicas)]
    assert sum(loads) == len(first_owners)
    assert max(loads) - min(loads) <= 1
    assert fair_owners(candidates, owners, Counter()) == owners


def test_libpqs_keywords_are_not_taken_for_a_files_name():
    with pytest.raises(BadInputError, match="as a URL") as refusal:
        database_at("host=db user=fog password=hunter2", writable=True)
    assert "hunter2" not in str(refusal.value)


async def test_a_page_of_a_table_without_statistics_is_read_from_its_index(postgres):
    async with database_at(postgres.url, writable=True) as database:
        await database.execute("ALTER TABLE fog_cancellations SET (autovacuum_enabled = off)")
        await database.execute(
            "INSERT INTO fog_cancellations "
            "SELECT 'a', n, 'mqtt', 'g', md5(n::text), 0 FROM generate_series(1, 50000) AS n"
        )
        plan = await database.fetch(
            "EXPLAIN SELECT * FROM fog_cancellations WHERE region = 'a' AND serial > 0 "
            f"ORDER BY serial LIMIT {PAGE_ROWS}"
        )
    assert "Index Scan" in str(plan)
    assert "Sort" not in str(plan)


@pytest.mark.parametrize("reconnects", [False, True])
async def test_a_standby_that_has_followed_claims_what_a_newcomer_would(
    postgres, monkeypatch, reconnects
):
    monkeypatch.setattr(answer_cache, "MAX_ANSWERS", 12)
    monkeypatch.setattr(answer_cache, "KEPT_DECLINES", 4)
    async with database_at(postgres.url, writable=True) as database:
        standby = Journal(database)
        async with database_at(postgres.url, writable=True) as first:
            owner = await RecordedHarness.claim(first)
            for turn in range(12):
                owner.ask(Release(lease_id=owner.allocate().lease_id))
                owner.allocate(IDLE_MS)
                owner.ask(Cancel(request_id=f"never asked {turn}"))
                await owner.commit()
                if turn % 3 == 1:
                    await standby.follow([owner.region])
            if reconnects:
                # As a server that was behind would have it.
                await first.execute("DELETE FROM fog_declines")
                await database.open()
        await eventually_async(lambda: database.share_out([owner.region]))
        followed = (await standby.claim(owner.region)).snapshot
        assert followed == (await Journal(database).claim(owner.region)).snapshot
        assert (len(followed.declines), len(followed.endings)) == (0 if reconnects else 4, 8)
