"""A running installation of a release is upgraded under load, by the steps in docs/journal.md."""

import asyncio
import json
import uuid

import pytest

from broker.journal.migrations import current_format
from tests.broker.service.raw_client import fogbroker
from tests.release import journals
from tests.release.versions import version_at
from tests.servers.machine import program, run
from tests.soak.market import Market, configuration

pytestmark = pytest.mark.soak

REFUSAL = f"is a journal of format {current_format()}, from a later fogbroker"


@pytest.fixture
def version(release):
    return version_at(release.name)


@pytest.fixture
def format_changes(release):
    return journals.format_of(release / "journals") < current_format()


@pytest.fixture
def region():
    return f"r{uuid.uuid4().hex[:12]}"


@pytest.fixture
def path(tmp_path, region):
    path = tmp_path / "fogbroker.toml"
    path.write_text(configuration(region, announced=False))
    return path


def audit(state):
    return json.loads(fogbroker("audit", "--state", state, "--json").stdout)


async def test_one_process_on_sqlite(
    version, format_changes, path, region, mosquitto, serve, private
):
    old, backup = private(version.service(path, mqtt=mosquitto.url)), path.with_name("backup.db")
    async with Market(mosquitto.url, region) as market:
        await market.trading()
        await asyncio.to_thread(fogbroker, "backup", backup, "--state", old.state)
        assert (await asyncio.to_thread(audit, old.state))["differences"] == 0
        await market.trading()
        assert await asyncio.to_thread(old.stop) == 0
        new = await asyncio.to_thread(serve, path, mqtt=mosquitto.url)
        await market.trading()
    print(market.reckon(new.state))

    assert new.stop() == 0
    if format_changes:
        old.start(wait=False)
        assert (old.wait(), REFUSAL in old.log()) == (2, True)
    with version.service(path, mqtt=mosquitto.url, state=backup) as rolled_back:
        assert rolled_back.ready()


@pytest.mark.parametrize("transport", ["mqtt", "kafka"])
async def test_two_replicas_on_postgresql(
    version, format_changes, path, region, postgres, serve, private, request, transport
):
    if transport == "mqtt":
        address = request.getfixturevalue("mosquitto").url
    else:
        address = f"kafka://{request.getfixturevalue('kafka').address}"
    options = {transport: address, "state": postgres.url}
    olds = [private(version.service(path, **options)) for _ in range(2)]
    dump = [program("pg_dump", install="postgresql"), postgres.url]
    async with Market(address, region) as market:
        await market.trading()
        assert "fog_leases" in await asyncio.to_thread(run, *dump)
        first = await asyncio.to_thread(serve, path, **options)
        for old in olds:
            if format_changes:
                assert await asyncio.to_thread(old.wait) == 2
                assert REFUSAL in old.log().splitlines()[-1]
            else:
                assert await asyncio.to_thread(old.stop) == 0
            assert "Traceback" not in old.log(), old.log()
        await market.trading()
        await asyncio.to_thread(serve, path, **options)
        await market.trading()
    print(market.reckon(first.state))
