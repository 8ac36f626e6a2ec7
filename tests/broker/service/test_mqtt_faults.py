"""The real process, on an MQTT server that floods it, shuts it out or freezes."""

import contextlib
import socket
import sqlite3
import time
from signal import SIGCONT, SIGHUP, SIGSTOP

import pytest

from fogwire import BlockingGateway
from tests.broker.service.raw_client import IDLE_MS, ledger
from tests.servers.mosquitto import Mosquitto
from tests.servers.waiting import eventually

pytestmark = pytest.mark.soak

EVERYTHING, WRITING = "topic readwrite fog/#\n", "topic write fog/#\n"


def take_over_the_session(mosquitto, client_id):
    """The server cuts the region off, and sends it again all that it had not acknowledged."""
    with socket.create_connection((mosquitto.host, mosquitto.port)) as other:
        body = b"\x00\x04MQTT\x04\x00\x00\x00" + len(client_id).to_bytes(2) + client_id.encode()
        other.sendall(b"\x10%c%s" % (len(body), body))
        assert other.recv(1)


def test_redeliveries_do_not_swell_a_full_inbox(serve, config, private, raw_client, region):
    mosquitto = private(Mosquitto())
    service, client = serve(config(), mqtt=mosquitto.url), raw_client(mosquitto.port)
    session = service.status()["regions"][region]["sessions"]["mqtt"]
    most = (64 + 2 * 17) * 2**20 // 60_000
    with contextlib.closing(sqlite3.connect(service.state, isolation_level=None)) as journal:
        journal.execute("BEGIN IMMEDIATE")
        for number in range(2_300):
            sent = client.publish(
                "requests/g", request_id=str(number), deadline_ms=IDLE_MS, task="x" * 60_000
            )
        sent.wait_for_publish(60)
        eventually(lambda: service.metric("fogbroker_waiting_commands") > 1_000)
        for _ in range(3):
            take_over_the_session(mosquitto, session)
            end = time.monotonic() + 12
            while time.monotonic() < end:
                assert service.metric("fogbroker_waiting_commands") <= most
                time.sleep(0.2)
    eventually(
        lambda: len({m["request_id"] for m in client.heard("decisions/g")}) == 2_300, timeout_s=120
    )
    assert service.metric("fogbroker_decisions_total") == 2_300


@pytest.mark.parametrize("fault", ["frozen", "shut out"])
def test_a_deaf_region_is_not_ready_and_expires_nothing(serve, config, private, raw_client, fault):
    mosquitto = private(Mosquitto(acl=EVERYTHING))
    service = serve(config('lease_ttl = "8s"'), mqtt=mosquitto.url)
    client = raw_client(mosquitto.port)
    client.ask(type="list")
    lease_id = client.allocate()["lease_id"]

    def apply(acl, signal):
        (mosquitto.directory / "acl").write_text(acl)
        mosquitto.signal(signal if fault == "frozen" else SIGHUP)

    apply(WRITING, SIGSTOP)
    eventually(lambda: not service.ready(), timeout_s=15)
    assert "the MQTT server at" in service.get("/readyz")[1]
    apply(EVERYTHING, SIGCONT)
    service.wait_ready()
    assert client.ask(type="renew", lease_id=lease_id)["type"] == "renewed"
    assert [row["end_reason"] for row in ledger(service)] == [None]


def test_a_service_that_may_not_read_is_named_by_the_time_out(serve, config, private, region):
    mosquitto = private(Mosquitto(acl=WRITING))
    service = serve(config(), mqtt=mosquitto.url)
    with (
        BlockingGateway(mosquitto.url, region, "g", timeout_s=1) as gateway,
        pytest.raises(TimeoutError, match=r"the service read it.*denies in silence"),
    ):
        gateway.quote(1)
    eventually(lambda: "does not hear itself" in service.log())
