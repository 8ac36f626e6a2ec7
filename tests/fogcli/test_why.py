"""`why`, and the ledger's and the trace's details."""

import asyncio
import csv

import pytest

from broker.journal import retention
from broker.journal.choose_database import database_at
from tests.broker.accounting.books import DAY, hold, region
from tests.broker.accounting.plant import a_day_at_the_plant
from tests.broker.allocator.harness import IDLE_MS
from tests.fogcli.in_process import fogbroker
from tests.release import journals
from tests.release.versions import PINNED


def written(state, act):
    async def run():
        async with database_at(str(state), writable=True) as database:
            return await act(database)

    return asyncio.run(run())


@pytest.fixture(scope="module")
def plant(tmp_path_factory):
    state = tmp_path_factory.mktemp("why") / "plant.db"
    return written(state, a_day_at_the_plant), ("--state", state)


def standings(story):
    return {f"{vmi['node']}/{vmi['vmi']}": vmi["standing"] for vmi in story["vmis"]}


def test_a_decline_says_what_stood_in_the_way_of_each_vmi_then(plant):
    _, state = plant
    [story] = fogbroker("why", "refused", *state, "--json").json()["requests"]
    assert (story["outcome"], story["reason"]) == ("declined", "over_max_price")
    assert standings(story) == {
        "near/held": "leased",
        "near/free": "too_dear",
        "near/slowed": "too_slow",
        "near/broken": "faulty",
        "near/safety": "reserved",
        "near/camera": "other_service",
        "far/a": "out_of_reach",
    }
    text = fogbroker("why", "refused", *state).out
    for words in ("from hall-a", "at most 0.000001 EUR/h", "leased to robot-1", "max_price = "):
        assert words in text
    assert "faulty: no \\x1b[2Janswer" in text


def test_a_lease_is_found_by_either_id_with_its_end_and_the_ledgers_amount(plant):
    grant, state = plant
    by_request, by_lease = (fogbroker("why", id_, *state) for id_ in ("first", grant.lease_id))
    [row] = fogbroker("ledger", *state, "--request-id", "first", "--amounts", "--json").json()
    assert by_request == by_lease
    for words in ("failed: out of memory", f"{row['amount']} EUR for 30.000 s", "Ready "):
        assert words in by_lease.out
    [story] = fogbroker("why", "first", *state, "--json").json()["requests"]
    assert standings(story)["near/held"] == "granted"


def test_a_gateways_requests_are_listed_latest_first(plant):
    _, state = plant
    listed = fogbroker("why", "--gateway", "robot-2", *state, "--json").json()["requests"]
    assert [(each["request_id"], each["outcome"]) for each in listed] == [
        ("given up", "cancelled"),
        ("slow", "granted"),
        ("refused", "declined"),
    ]
    short = fogbroker("why", "--gateway", "robot-2", *state, "--limit", 2)
    assert (len(short.out.splitlines()), "Only the latest 2" in short.err) == (3, True)


def test_the_ledger_points_here_and_gives_details_only_when_asked(plant):
    _, state = plant
    assert "fogbroker why refused" in fogbroker("ledger", *state, "--request-id", "refused").err
    for command, column, value in (("ledger", "end_cause", "failed"), ("trace", "zone", "hall-a")):
        plain, detailed = (
            next(csv.DictReader(fogbroker(command, *state, *flags).out.splitlines()))
            for flags in ((), ("--details",))
        )
        assert (column in plain, detailed[column], detailed["service"]) == (False, value, "control")
        assert plain.items() < detailed.items()


@pytest.mark.parametrize(
    ("arguments", "status", "cause"),
    [
        ((), 2, "or --gateway NAME"),
        (("\udcff",), 2, "UTF-8"),
        (("first", "--region", "mill"), 2, "it has plant"),
        (("' OR ''='",), 1, "the journal has no request or lease"),
        (("first", "--gateway", "robot-2"), 1, "of the gateway 'robot-2'"),
    ],
)
def test_what_cannot_be_told_is_refused_with_its_cause(plant, arguments, status, cause):
    outcome = fogbroker("why", *arguments, *plant[1])
    assert (outcome.status, cause in outcome.err, "deleted" in outcome.err) == (status, True, False)


def test_it_says_what_has_been_deleted(tmp_path):
    async def act(database):
        plant = await region(database)
        plant.allocate(request_id="long")
        plant.allocate(IDLE_MS, request_id="declined")
        hold(plant, 10)
        plant.wait(DAY), plant.wait(DAY)
        await plant.commit()
        for delete in (retention.delete_old_leases, retention.delete_old_declines):
            await delete(database, "plant", DAY, plant.allocator.progress())

    written(state := tmp_path / "j.db", act)
    gone, kept = (fogbroker("why", id_, "--state", state) for id_ in ("declined", "long"))
    assert gone.status == 1
    assert "deleted any declines that plant made before 2024-01-02T00:00:10Z" in gone.err
    assert "deleted leases that plant had until 2024-01-01T00:00:10Z" in gone.err
    assert ("so far" in kept.out, "How the VMIs stood cannot be told" in kept.err) == (True, True)


def test_postgresql_tells_the_same_story(plant, postgres):
    written(postgres.url, a_day_at_the_plant)
    for asked in (("refused",), ("--gateway", "robot-2")):
        assert fogbroker("why", *asked, "--state", postgres.url) == fogbroker(
            "why", *asked, *plant[1]
        )


@pytest.mark.parametrize("release", PINNED, ids=lambda folder: folder.name)
@pytest.mark.parametrize("kind", ["sqlite", "postgres"])
def test_a_journal_of_an_earlier_release_is_read_as_it_is(release, kind, request, tmp_path):
    if kind == "sqlite":
        state = journals.restore_sqlite(release / "journals", tmp_path)
    else:
        state = journals.restore_postgres(release / "journals", request.getfixturevalue("postgres"))
    row = fogbroker("ledger", "--state", state, "--amounts", "--json").json()[-1]
    [story] = fogbroker("why", row["lease_id"], "--state", state, "--json").json()["requests"]
    assert standings(story)[f"{row['node']}/{row['vmi']}"] == "granted"
    assert story["lease"]["amount"] == row["amount"]
