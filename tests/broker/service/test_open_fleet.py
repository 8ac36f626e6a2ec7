from signal import SIGCONT, SIGSTOP

import pytest

from tests.broker.service.raw_client import fogbroker
from tests.servers.waiting import eventually

VMIS = {
    "a": {"processing_ms": 1.0, "address": "http://edge:8001"},
    "b": {"processing_ms": 4.0, "address": "http://edge:8002"},
}


@pytest.fixture
def two_lines(tmp_path, region):
    path = tmp_path / "fogbroker.toml"
    path.write_text(f"[regions.{region}]\nopen_fleet = true\n")
    return path


def test_two_lines_sell_what_is_announced_and_a_restart_keeps_what_was_learnt(
    serve, two_lines, mosquitto, raw_client, region
):
    service, client = serve(two_lines, mqtt=mosquitto.url), raw_client(mosquitto.port)

    def status():
        return service.status()["regions"][region]

    assert client.allocate(10)["reason"] == "no_capacity"
    client.publish("status/edge", type="up", rtt_ms=0.5, vmis=VMIS)
    eventually(lambda: status()["vmis_in_service"] == 2)
    first = client.allocate(10)
    assert first["address"] == VMIS[first["vmi"]]["address"]
    client.ask(type="release", lease_id=first["lease_id"])
    for _ in range(40):
        if lease_id := client.allocate(10).get("lease_id"):
            client.ask(type="release", lease_id=lease_id)
    eventually(lambda: client.ask(type="quote", deadline_ms=10).get("price", 0) > first["price"])

    held = client.allocate(2)
    client.publish("status/edge", type="up", rtt_ms=2, vmis=VMIS)
    assert client.wait_for("decisions/g", type="degraded")["delay_ms"] == 3
    assert client.allocate(2)["type"] == "declined"
    client.publish("status/edge", type="cordon")
    client.wait_for("nodes/edge", type="sync", cordoned=True)
    before = status()

    assert service.stop() == 0
    service.start()
    client.publish("status/edge", type="up", rtt_ms=2, vmis=VMIS)
    client.wait_for("nodes/edge", 3, type="sync", cordoned=True)
    after = status()
    # The last request sought a successor to a degraded lease, and so was no new demand.
    assert after["demand"] == before["demand"] | {"requests": 43}
    assert after["nodes"][0]["measured_ms"] == {"a": 3, "b": 6}
    assert (after["vmis_in_service"], after["nodes"][0]["cordoned"]) == (0, True)
    assert client.allocate(2, request_id=held["request_id"]) == held
    assert len(client.heard("decisions/g", type="degraded")) == 1
    fogbroker("audit", "--state", service.state)


def test_a_request_does_not_wait_for_a_whole_plant_that_announced_before_it(
    serve, two_lines, mosquitto, raw_client, region
):
    service, client = serve(two_lines, mqtt=mosquitto.url), raw_client(mosquitto.port)
    vmis = {f"v{n}": {"processing_ms": 1 + n, "address": f"http://edge:{n}"} for n in range(10)}
    service.signal(SIGSTOP)
    for number in range(300):
        client.publish(f"status/n{number}", type="up", rtt_ms=1, vmis=vmis)
    client.publish("requests/g", request_id="behind", deadline_ms=10).wait_for_publish()
    service.signal(SIGCONT)
    client.wait_for("nodes/n299", type="sync")
    assert client.topics().index("decisions/g") < client.topics().index("nodes/n200")
    eventually(lambda: service.status()["regions"][region]["vmis_in_service"] == 3000)

    # Whatever the server still took to be unacknowledged would be answered again.
    assert service.stop() == 0
    service.start()
    assert client.allocate(10)["type"] == "granted"
    assert len(client.heard("decisions/g", request_id="behind")) == 1


def test_a_bad_announcement_is_named_and_nothing_is_expected_of_an_empty_fleet(
    serve, two_lines, mosquitto, raw_client, region
):
    service, client = serve(two_lines, mqtt=mosquitto.url), raw_client(mosquitto.port)
    client.publish("status/edge", type="up", vmis={"a": {"processing_ms": "soon"}})
    refused = eventually(lambda: service.status()["regions"][region]["refused_announcements"])
    assert "processing_ms" in refused["edge"]
    eventually(lambda: "processing_ms" in service.log())

    client.publish("status/edge", type="up", vmis=VMIS)
    eventually(lambda: service.metric("fogbroker_expected_revenue_total", region=region))
    client.publish("status/edge", type="down")
    eventually(lambda: service.metric("fogbroker_vmis_in_service", region=region) == 0)
    expected, requests = (
        service.metric(f"fogbroker_expected_{what}_total", region=region)
        for what in ("revenue", "requests")
    )
    eventually(
        lambda: service.metric("fogbroker_expected_requests_total", region=region) > requests
    )
    assert service.metric("fogbroker_expected_revenue_total", region=region) == expected


def test_a_file_that_changed_while_it_was_stopped_is_planned_with_what_was_announced(
    serve, config, mosquitto, raw_client, region
):
    path = config("open_fleet = true\nother_delay_ms = 1")
    service, client = serve(path, mqtt=mosquitto.url), raw_client(mosquitto.port)
    client.publish("status/near", type="up", rtt_ms=0.1)
    client.publish("status/edge", type="up", vmis={"a": {"processing_ms": 0}})
    eventually(lambda: service.metric("fogbroker_vmis_in_service", region=region) == 4)
    service.kill()
    path.write_text(path.read_text().replace("other_delay_ms = 1", "").replace("b = 0.75", "b = 5"))
    service.start()
    eventually(lambda: service.metric("fogbroker_vmis_in_service", region=region) == 4)
