"""/status, /metrics and /decisions of the real service."""

import json
from datetime import UTC, datetime
from urllib.parse import urlencode

import pytest

from tests.broker.monitoring.plant import BOTH, CONFIG, CRASH, Plant
from tests.broker.service.raw_client import RawClient, fogbroker
from tests.servers.mosquitto import Mosquitto
from tests.servers.waiting import eventually


def decisions(service, **query):
    status, body = service.get(f"/decisions?{urlencode({'region': 'plant', **query})}")
    assert status == 200, body
    return json.loads(body)


def test_zones_services_and_leases_show_and_gateways_add_no_series(plant):
    service = plant.service
    plant.announce("box-a", reports_ready=True)
    plant.ask("camera")
    plant.ask("safety-1", "control", "hall-b")
    region = plant.once(lambda region: region["decisions"] == {"granted": 2})
    assert region["problems"] == []
    assert region["lease_states"] == {"working": 1, "starting": 1, "degraded": 0, "at_risk": 0}
    assert region["zones"] == {
        "hall-a": {
            "free": 1,
            "leased": 1,
            "offline": 0,
            "in_service": 2,
            "granted": 1,
            "declined": 0,
        },
        "hall-b": {
            "free": 2,
            "leased": 2,
            "offline": 0,
            "in_service": 4,
            "granted": 1,
            "declined": 0,
        },
    }
    assert {name: each["free"] for name, each in region["services"].items()} == {
        "control": 2,
        "vision": 1,
    }
    assert {row["service"] for row in region["prices"]} == {"control", "vision"}
    box_b = region["nodes"][1]
    assert (box_b["reserved_for"], box_b["rtt_ms"]) == ({"spare": ["safety-*"]}, {"hall-b": 3})
    assert box_b["holders"]["spare"]["gateway"] == "safety-1"
    assert service.metric("fogbroker_vmis_reserved") == 1
    assert service.metric("fogbroker_service_vmis", service="vision", state="leased") == 1

    series = [(sample.name, sample.labels) for sample in service.metrics()]
    for number in range(12):
        assert plant.ask(f"g{number}", f"s{number}", f"z{number}")["reason"] == "no_match"
    assert "12 of the last 14" in plant.problem("no_match")["text"]
    assert [(sample.name, sample.labels) for sample in service.metrics()] == series
    assert service.metric("fogbroker_decisions_total", outcome="no_match") == 12
    assert service.metric("fogbroker_zone_decisions_total", zone="(unlisted)") == 12
    assert service.metric("fogbroker_gateway_messages_total") == 14
    assert service.metric("fogbroker_commands_total") == 17

    plant.say("box-a", type="draining")
    assert "vision" in plant.problem("service_unserved")["text"]
    assert "hall-a" in plant.problem("zone_unserved")["text"]
    assert service.metric("fogbroker_leases", state="at_risk") == 1
    printed = fogbroker("status", "--http", service.http).stdout
    assert "No VMI in service runs vision" in printed
    assert "hall-b" in printed


def test_faults_twins_and_slow_leases_are_named_and_timed(plant):
    service, began = plant.service, datetime.now(UTC)
    plant.ask("robot", "control", "hall-b", deadline_ms=10)
    plant.announce("box-b", rtt_ms={"hall-b": 30})
    assert "box-b/cpu" in plant.problem("degraded")["text"]
    plant.announce("box-a", vmis={"gpu-1": BOTH}, faults={"gpu-2": "the probe timed out"})
    fault = plant.problem("vmi_fault")
    assert (fault["text"], fault["detail"]) == (
        "The VMI box-a/gpu-2 has a fault",
        "the probe timed out",
    )
    assert service.metric("fogbroker_vmis_faulty", node="box-a") == 1
    assert service.metric("fogbroker_vmis", node="box-a", state="offline") == 1
    for connection in ("left", "right", "left", "left"):
        plant.announce("box-b", rtt_ms={"hall-b": 30}, connection=connection, heartbeat_s=600)
    assert plant.problem("twins")["detail"] == "the leases go to right, and none to left"
    assert service.metric("fogbroker_node_twins", node="box-b") == 1
    onsets = [datetime.fromisoformat(each["since"]) for each in plant.region()["problems"]]
    assert len(onsets) == 3
    assert all(
        began.timestamp() - 1 < at.timestamp() <= datetime.now(UTC).timestamp() for at in onsets
    )

    plant.announce("box-a")
    plant.announce("box-b", connection="right")
    plant.once(lambda region: {each["kind"] for each in region["problems"]} <= {"twins"})


def test_failing_workers_and_the_last_hour_outlast_a_crash_and_show_no_lease_id(plant):
    service = plant.service
    grants = [plant.crash(f"camera-{number}", f"{CRASH} in {{lease}}") for number in range(3)]
    grants.append(plant.ask("robot", "control"))
    plant.ask("robot", "control", deadline_ms=1)
    before = plant.once(lambda region: sum(region["decisions"].values()) == 5)
    failing = before["problems"][0]
    assert failing["text"] == (
        "3 workers of vision failed on box-a, for camera-0, camera-1 and camera-2"
    )
    assert (failing["severity"], failing["detail"]) == ("fault", f"{CRASH} in …")
    assert service.metric("fogbroker_worker_failures_total", service="vision") == 3
    shown = "".join(service.get(path)[1] for path in ("/status", "/decisions?region=plant"))
    assert CRASH in shown
    assert not any(grant["lease_id"] in shown for grant in grants)

    commits = service.metric("fogbroker_journal_commit_seconds_count")
    eventually(lambda: service.metric("fogbroker_journal_commit_seconds_count") > commits + 2)
    service.kill()
    service.start()
    after = plant.region()
    assert (after["decisions"], after["problems"][0]) == ({}, failing)
    hour = after["last_hour"]
    assert sum(minute["decisions"].get("granted", 0) for minute in hour) == 4
    assert sum(minute["decisions"].get("deadline_infeasible", 0) for minute in hour) == 1
    earned = sum(minute["revenue"].get("EUR", 0) for minute in hour)
    assert earned == pytest.approx(before["revenue"])
    assert earned > 0
    assert len(decisions(service)["decisions"]) == 5


def test_decisions_are_filtered_and_paged_and_a_bad_query_is_refused(plant):
    service = plant.service
    plant.crash("100%_'x")
    for number in range(1_200):
        request = {"request_id": str(number), "deadline_ms": 1, "service": "control"}
        plant.client.publish("requests/robot", **request)
    plant.once(lambda region: sum(region["decisions"].values()) == 1_201)

    def gateways(**query):
        return [each["gateway"] for each in decisions(service, **query)["decisions"]]

    assert gateways(gateway="%_'") == gateways(outcome="failed") == ["100%_'x"]
    assert gateways(gateway="r_bot") == gateways(gateway="robot", outcome="granted") == []
    found, page = [], {}
    while page.get("before", 0) is not None:
        page = decisions(service, outcome="deadline_infeasible", **page)
        found += [int(each["request_id"]) for each in page.pop("decisions")]
    assert found == list(reversed(range(1_200)))
    for query in ("before=x", f"before={2**70}", "gateway=%00", "outcome=%27", "gatway=a"):
        assert service.get(f"/decisions?region=plant&{query}")[0] == 400
    assert [service.get(f"/decisions{query}")[0] for query in ("", "?region=yard")] == [400, 404]


def test_on_postgresql_a_standby_finds_decisions_and_takes_the_last_hour_over(
    serve, private, postgres, tmp_path
):
    config, mosquitto = tmp_path / "fogbroker.toml", private(Mosquitto())
    config.write_text(CONFIG)
    owner, standby = (serve(config, mqtt=mosquitto.url, state=postgres.url) for _ in range(2))
    if not owner.status()["regions"]["plant"]["owned"]:
        owner, standby = standby, owner
    client = private(RawClient(mosquitto.port, "plant"))
    Plant(owner, client).open().crash("camera-1")
    [found] = decisions(standby, gateway="mera", outcome="failed")["decisions"]
    assert found["end"]["detail"] == CRASH
    owner.stop()
    region = Plant(standby, client).once(lambda region: region["owned"])
    assert sum(minute["decisions"].get("granted", 0) for minute in region["last_hour"]) == 1
    assert CRASH in [problem["detail"] for problem in region["problems"]]


def test_another_seller_and_a_region_that_winds_down_are_named(plant, serve, tmp_path):
    service, config = plant.service, tmp_path / "other" / "fogbroker.toml"
    plant.ask("camera")
    config.parent.mkdir()
    config.write_text(CONFIG)
    other = serve(config, mqtt=service.status()["servers"]["mqtt"], wait=False)
    eventually(lambda: "other_seller" in other.get("/status")[1], timeout_s=90)
    first = other.status()["regions"]["plant"]["problems"][0]
    assert (first["kind"], first["severity"]) == ("other_seller", "fault")
    other.kill()

    service.config.write_text(CONFIG.replace("plant", "yard"))
    plant.problem("winding_down")
    region = plant.once(lambda region: not region["prices"])
    assert (region["winding_down"], region["leases"]) == (True, 1)
    assert service.metric("fogbroker_region_winding_down", region="plant") == 1


def test_currencies_are_never_added(plant):
    service = plant.service
    in_euros = plant.ask("camera")["price"]
    service.config.write_text(CONFIG.replace("EUR", "JPY").replace("0.00000", ""))
    eventually(lambda: plant.ask("camera", type="quote")["currency"] == "JPY")
    in_yen = plant.ask("camera")["price"]
    region = plant.once(lambda region: region["revenue"])
    assert (region["revenue"], region["revenue_in_other_currencies"]) == (in_yen, {"EUR": in_euros})
    samples = [each for each in service.metrics() if each.name == "fogbroker_revenue_total"]
    assert {each.labels["currency"]: each.value for each in samples} == {
        "EUR": in_euros,
        "JPY": in_yen,
    }
