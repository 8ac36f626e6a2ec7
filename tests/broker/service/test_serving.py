"""The real process, through real Mosquitto."""

import csv
import io
import json
import socket
from signal import SIGINT, SIGTERM

import pytest

from tests.broker.service.conftest import region_text
from tests.broker.service.raw_client import IDLE_MS, fogbroker, ledger
from tests.servers.machine import free_port
from tests.servers.mosquitto import Mosquitto
from tests.servers.waiting import eventually


def test_a_gateway_gets_what_the_table_gives_and_the_books_add_up(
    serve, config, mosquitto, raw_client, region
):
    path = config("cloud_fallback = true\nprice_scale = 2.5")
    rows = json.loads(fogbroker("table", path, "--json").stdout)["rows"]
    service, client = serve(path, mqtt=mosquitto.url), raw_client(mosquitto.port)

    for row in rows:
        quote = client.ask(type="quote", deadline_ms=row["max_deadline_ms"])
        assert (quote["node"], quote["vmi"]) == (row["node"], row["vmi"])
        assert quote["price"] == pytest.approx(row["price"])
    grant = client.allocate(rows[1]["max_deadline_ms"], task={"model": "weld"})
    assert (grant["vmi"], grant["price"]) == ("b", pytest.approx(rows[1]["price"]))
    assign = client.wait_for("nodes/near", type="assign")
    assert (assign["lease_id"], assign["task"]) == (grant["lease_id"], {"model": "weld"})
    declined = client.allocate(IDLE_MS)
    assert (declined["reason"], declined["fallback"]) == ("below_threshold", "cloud")
    assert client.wait_for("cloud")["request_id"] == declined["request_id"]
    grants = [grant, client.allocate(gateway="=2*2", request_id="@a;-b")]
    client.ask(type="release", lease_id=grant["lease_id"])

    for metric, field in (("fogbroker_revenue_total", "price"), ("fogbroker_qoe_total", "qoe")):
        assert service.metric(metric) == pytest.approx(sum(g[field] for g in grants))
    assert service.metric("fogbroker_decisions_total", outcome="granted") == 2
    assert service.metric("fogbroker_decisions_total") == 3
    assert service.metric("fogbroker_decision_seconds_count") == 3
    assert service.metric("fogbroker_deadline_misses_total") == 2
    assert service.metric("fogbroker_vmis", state="leased", node="near") == 1
    assert service.metric("fogbroker_vmis", state="free") == 2
    assert service.metric("fogbroker_leases_ended_total", reason="released") == 1
    assert service.metric("fogbroker_hold_seconds_total") > 0
    assert service.metric("fogbroker_expected_hold_seconds") == 1800
    assert 0 < service.metric("fogbroker_expected_requests_total") < 1
    assert "2*2" not in service.get("/metrics")[1]

    sheet = list(csv.DictReader(io.StringIO(fogbroker("ledger", "--state", service.state).stdout)))
    assert [(float(row["price"]), row["granted_at"]) for row in sheet] == [
        (g["price"], g["decided_at"]) for g in grants
    ]
    assert (sheet[1]["gateway"], sheet[1]["request_id"]) == ("'=2*2", "'@a;'-b")
    assert ledger(service)[1]["gateway"] == "=2*2"
    assert json.loads(fogbroker("audit", "--state", service.state, "--json").stdout)["checked"] == 3
    assert "2 granted" in fogbroker("status", "--http", service.http).stdout
    trace = path.with_name("trace.csv")
    trace.write_text(fogbroker("trace", "--state", service.state).stdout)
    assert json.loads(fogbroker("fit", trace, "--json").stdout)["requests"] == 3
    second = fogbroker("serve", path, "--mqtt", mosquitto.url, "--state", service.state, status=1)
    assert "in use by another fogbroker" in second.stderr


def test_bad_messages_are_answered_counted_and_disturb_nothing(serve, config, private, raw_client):
    # On stock settings, twenty messages that were never acknowledged would stop the service.
    mosquitto = private(Mosquitto(tuned=False))
    client = raw_client(mosquitto.port)
    client.publish("requests/g", request_id="retained", deadline_ms=0.01, retain=True)
    client.publish("status/near", type="down", retain=True).wait_for_publish()
    service = serve(config(), mqtt=mosquitto.url)
    bad = [b"", b"\xff", b"{", b"[" * 5000, b'{"request_id":1}', b'{"deadline_ms":NaN}']
    for payload in bad * 10:
        client.publish("requests/g", payload)
    client.publish("requests/g", b" " * 1_000_000)
    client.publish("status/near", b"?")
    client.publish("status/stranger", type="down")
    client.publish(f"requests/{'g' * 129}", request_id="r", deadline_ms=1)
    assert client.allocate()["node"] == "near"
    assert len(client.heard("decisions/g", code="invalid_message")) == 60
    assert "65,536" in client.wait_for("decisions/g", code="too_large")["message"]
    assert service.metric("fogbroker_invalid_messages_total", code="invalid_message") == 62
    assert service.metric("fogbroker_ignored_messages_total", reason="retained") == 2
    assert service.metric("fogbroker_decisions_total") == 1
    assert 1 <= service.log().count('"bad message"') <= 10


def test_regions_share_a_process_and_nothing_else(serve, config, mosquitto, raw_client, region):
    serve(config(more=region_text(f"{region}-2")), mqtt=mosquitto.url)
    clients = raw_client(mosquitto.port), raw_client(mosquitto.port, f"{region}-2")
    first, second = (client.allocate(request_id="r") for client in clients)
    assert (first["vmi"], first["price"]) == (second["vmi"], second["price"])
    assert clients[1].ask(type="release", lease_id=first["lease_id"])["code"] == "unknown_lease"


def test_leases_expire_and_a_node_that_goes_down_loses_its_own(
    serve, config, mosquitto, raw_client
):
    service = serve(config('lease_ttl = "3s"\nnode_grace = "100ms"'), mqtt=mosquitto.url)
    client = raw_client(mosquitto.port)
    client.publish("status/near", type="draining")
    on_far = client.allocate()
    client.publish("status/far", type="down")
    assert client.wait_for("decisions/g", type="revoked")["lease_id"] == on_far["lease_id"]
    assert service.metric("fogbroker_vmis", state="offline") == 3
    client.publish("status/near", type="up")
    on_near = client.allocate()
    assert client.wait_for("decisions/g", reason="expired")["lease_id"] == on_near["lease_id"]
    assert [row["end_reason"] for row in ledger(service)] == ["node_down", "expired"]


@pytest.mark.parametrize("signal", [SIGTERM, SIGINT])
def test_with_no_transport_it_serves_its_own_and_stops_cleanly(serve, config, raw_client, signal):
    port = free_port()
    # Kubernetes makes up such variables for a Service named fogbroker.
    injected = {"FOGBROKER_PORT": "tcp://127.0.0.1:1", "FOGBROKER_MQTT_PORT": "tcp://127.0.0.1:1"}
    service = serve(config(), args=["--embedded-port", str(port)], env=injected)
    assert raw_client(port).allocate()["type"] == "granted"
    service.signal(signal)
    assert service.wait() == 0
    assert [event["event"] for event in service.events()][-1] == "stopped"
    assert len(service.events()) == len(service.log().splitlines())


def test_it_is_not_ready_until_it_can_hear(serve, config, private):
    mosquitto = private(Mosquitto())
    mosquitto.kill()
    service = serve(config(), mqtt=mosquitto.url, wait=False)
    eventually(lambda: "cannot reach the MQTT server" in service.log(), timeout_s=90)
    assert (service.get("/healthz")[0], service.get("/readyz")[0]) == (200, 503)
    mosquitto.start()
    service.wait_ready()
    assert service.log().count("cannot reach") == 1


def test_a_wrong_password_ends_it_with_one_message(serve, config, private):
    mosquitto = private(Mosquitto(passwords={"ann": "s3cret"}))
    service = serve(config(), mqtt=mosquitto.url.replace("//", "//ann:hunter2@"), wait=False)
    assert service.wait() == 1
    assert service.log().count("refused the connection") == 1
    assert not any(word in service.log() for word in ("hunter2", "Traceback"))


def test_bad_flags_get_a_plain_error(config, mosquitto, tmp_path):
    serving = ("serve", config(), "--mqtt", mosquitto.url, "--state", tmp_path / "j.db")
    assert "--http must look like" in fogbroker(*serving, "--http", "9464", status=2).stderr
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        assert "already in use" in fogbroker(*serving, "--http", address, status=1).stderr
    config('node_transport = "kafka"')
    assert "node_transport: kafka is not served" in fogbroker(*serving, status=2).stderr


def test_long_lists_neither_swell_a_batch_nor_block_the_region(
    serve, config, private, raw_client, region
):
    mosquitto, path = private(Mosquitto(settings="max_packet_size 100000")), config()
    many = ", ".join(f"v{number} = 0.5" for number in range(500))
    path.write_text(path.read_text().replace("a = 0.5", many))
    service, client = serve(path, mqtt=mosquitto.url), raw_client(mosquitto.port)

    def take(count, prefix):
        for number in range(count):
            client.publish("requests/g", request_id=f"{prefix}{number}", deadline_ms=0.01)
        client.wait_for("decisions/g", request_id=f"{prefix}{count - 1}", type="granted")

    take(250, "a")
    for number in range(130):
        client.publish("requests/g", type="list", request_id=str(number))
    client.wait_for("decisions/g", request_id="129")
    lists = client.heard("decisions/g", type="leases")
    assert [(int(m["request_id"]), len(m["leases"])) for m in lists] == [
        (n, 250) for n in range(130)
    ]

    take(250, "b")
    client.publish("requests/g", type="list", request_id="too long")
    assert client.allocate()["type"] == "granted"
    eventually(lambda: "gave up a list of leases" in service.log() and service.ready())
