"""Today's code takes up the journals that a release wrote, and does what the release did."""

import json

import pytest

from broker.journal.choose_database import database_at
from broker.journal.schema import RECORD_TABLES
from tests.release import journals
from tests.release.compare import assert_kept
from tests.release.versions import TODAY, read_json


@pytest.fixture(params=["sqlite", "postgres"])
def kind(request):
    return request.param


@pytest.fixture
def pinned(release, kind):
    return read_json(release / f"journals/{kind}.json")


@pytest.fixture
def state(release, kind, request, tmp_path):
    """A copy of the journal that no `serve` has touched since the release crashed."""
    if kind == "sqlite":
        return journals.restore_sqlite(release / "journals", tmp_path)
    return journals.restore_postgres(release / "journals", request.getfixturevalue("postgres"))


def test_the_books_read_the_same_before_any_serve(release, pinned, state):
    books = journals.read_books(TODAY, release / "inputs", state)

    assert_kept(pinned["unserved"], books)
    assert books["audit"]["differences"] == 0


async def test_a_reader_upgrades_nothing_and_sees_what_an_upgrade_would_give(release, state):
    async def every_row(database):
        return [
            await database.fetch(f"SELECT {t.columns} FROM {t.name} ORDER BY {', '.join(t.key)}")
            for t in RECORD_TABLES
        ]

    async with database_at(str(state), writable=False) as reader:
        before = await every_row(reader)
        counted = "WITH ids AS (SELECT prefer FROM fog_leases) SELECT count(*) FROM ids"
        assert await reader.fetch(counted) == [(len(before[0]),)]
        found = await reader.fetch("SELECT format FROM fog_journal")
        assert found == [(journals.format_of(release / "journals"),)]
    async with database_at(str(state), writable=True) as upgraded:
        assert await every_row(upgraded) == before


def test_the_service_carries_on_where_the_release_stopped(release, pinned, state):
    seen = journals.serve_from(TODAY, release / "inputs", state, pinned["repeats"])

    # More may be said after what the release would have said, as it may in any later version.
    for topic, messages in pinned["sent unasked"].items():
        del seen["sent unasked"].get(topic, [])[len(messages) :]
    parts = ("sent unasked", "nodes", "answers", "books", "trade")
    assert_kept({part: pinned[part] for part in parts}, seen)
    assert seen["trade"]["audit"]["differences"] == 0


@pytest.mark.parametrize("variable", ["FOGBROKER_STATE_PASSWORD", "FOGBROKER_STATE_PASSWORD_FILE"])
def test_the_password_of_the_database_still_comes_from(variable, release, postgres, tmp_path):
    journals.restore_postgres(release / "journals", postgres)
    file = tmp_path / "password"
    file.write_text(postgres.password)
    variables = {
        "FOGBROKER_STATE": postgres.url_without_password,
        variable: str(file) if variable.endswith("_FILE") else postgres.password,
    }

    ledger = json.loads(TODAY.call("ledger", "--json", env=variables))

    assert_kept(read_json(release / "journals/postgres.json")["unserved"]["ledger --json"], ledger)
