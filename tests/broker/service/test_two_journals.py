"""Two real services with different journals, and one region."""

from signal import SIGCONT, SIGSTOP

import pytest

from fogwire import BlockingGateway
from tests.broker.service.raw_client import URGENT_MS, fogbroker, ledger
from tests.release import released
from tests.servers.mosquitto import Mosquitto
from tests.servers.waiting import eventually

SOAK = pytest.mark.soak


@pytest.fixture(params=["mqtt", "kafka"])
def reach(request):
    """The service's flag, and a client's URL."""
    if request.param == "mqtt":
        url = request.getfixturevalue("mosquitto").url
        return {"mqtt": url}, url
    address = request.getfixturevalue("kafka").address
    return {"kafka": address}, f"kafka://{address}"


def wait_until_refused(service):
    eventually(lambda: "sells this region" in service.get("/readyz")[1], timeout_s=90)
    assert (service.get("/healthz")[0], service.ready()) == (200, False)


def sell_one(url, region):
    with BlockingGateway(url, region, "g", timeout_s=60) as gateway, gateway.lease(URGENT_MS):
        pass


def test_a_newcomer_sells_nothing_beside_a_frozen_seller_and_says_why(
    serve, config, reach, region, tmp_path
):
    (flag, url), path = reach, config()
    old = serve(path, **flag)
    old.signal(SIGSTOP)
    new = serve(path, **flag, state=tmp_path / "new.db", wait=False)
    try:
        wait_until_refused(new)
    finally:
        old.signal(SIGCONT)
    sell_one(url, region)
    assert old.metric("fogbroker_decisions_total") == 1
    assert new.metric("fogbroker_commands_total") == 0
    assert new.metric("fogbroker_transport_trouble", cause="other_seller") == 1
    assert "fogbroker migrate" in str(new.status()["regions"][region]["trouble"])
    assert new.log().count("another service sells the region") == 1


def test_a_newcomer_sells_nothing_beside_an_idle_release(serve, config, reach, region, tmp_path):
    (flag, url), path = reach, config()
    command = released.fogbroker(released.RELEASES["0.2.0"])
    with released.service(path, command=command, **flag):
        new = serve(path, **flag, state=tmp_path / "new.db", wait=False)
        wait_until_refused(new)
        assert "0.2.0 or earlier" in new.get("/readyz")[1]
        sell_one(url, region)
        assert new.metric("fogbroker_commands_total") == 0


@SOAK
def test_an_access_list_of_the_release_is_enough(serve, config, private, region, tmp_path):
    acl = (released.checkout(released.RELEASES["0.2.0"]) / "examples/mosquitto/acl").read_text()
    mosquitto = private(Mosquitto(acl=acl, passwords={"fogbroker": "pw", "operator": "pw"}))
    url, path = mosquitto.url.replace("//", "//fogbroker:pw@"), config()
    with released.service(path, command=released.fogbroker(released.RELEASES["0.2.0"]), mqtt=url):
        first = serve(path, mqtt=url, state=tmp_path / "first.db", wait=False)
        wait_until_refused(first)
    first.wait_ready(timeout_s=180)
    wait_until_refused(serve(path, mqtt=url, state=tmp_path / "second.db", wait=False))
    sell_one(url.replace("fogbroker:", "operator:"), region)
    assert first.metric("fogbroker_decisions_total") == 1


@SOAK
def test_a_seller_that_was_given_up_sells_nothing_twice(serve, config, reach, region, tmp_path):
    (flag, url), path = reach, config()
    old = serve(path, **flag)
    new = serve(path, **flag, state=tmp_path / "new.db", wait=False)
    wait_until_refused(new)
    old.signal(SIGSTOP)
    try:
        with BlockingGateway(url, region, "g", timeout_s=120) as gateway, gateway.lease(URGENT_MS):
            pass
    finally:
        old.signal(SIGCONT)
    wait_until_refused(old)
    assert new.stop() == 0
    old.wait_ready()
    sell_one(url, region)
    assert [len(ledger(service)) for service in (old, new)] == [1, 1]


@SOAK
def test_a_migration_goes_through_and_shuts_the_file_out(serve, config, reach, region, postgres):
    (flag, url), path = reach, config()
    old = serve(path, **flag)
    assert old.stop() == 0
    fogbroker("migrate", "--state", old.state, "--to", postgres.url)
    new = serve(path, **flag, state=postgres.url)
    assert "another service" not in new.log()
    old.start(wait=False)
    wait_until_refused(old)
    sell_one(url, region)
    assert new.metric("fogbroker_decisions_total") == 1


@SOAK
def test_of_two_that_start_together_on_both_transports_one_sells(
    serve, config, mosquitto, kafka, region, tmp_path
):
    path, flags = config(), {"mqtt": mosquitto.url, "kafka": kafka.address, "wait": False}
    services = [serve(path, state=tmp_path / name, **flags) for name in ("1.db", "2.db")]
    [winner] = eventually(lambda: [each for each in services if each.ready()], timeout_s=120)
    for url in (mosquitto.url, f"kafka://{kafka.address}"):
        sell_one(url, region)
    assert sorted(each.metric("fogbroker_decisions_total") for each in services) == [0, 2]
    assert winner.ready()
