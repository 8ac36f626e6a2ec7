from signal import SIGHUP

import pytest

from tests.broker.service.conftest import region_text
from tests.broker.service.raw_client import URGENT_MS, fogbroker
from tests.servers.waiting import eventually


def reloads(service):
    return service.log().count("reloaded the configuration")


def test_a_configmap_swap_changes_prices_and_drains_a_removed_vmi(
    serve, mosquitto, raw_client, region, tmp_path
):
    def swap(version, text):
        (tmp_path / version).mkdir()
        (tmp_path / version / "fogbroker.toml").write_text(text)
        (tmp_path / "..new").symlink_to(version)
        (tmp_path / "..new").rename(tmp_path / "..data")

    swap("one", region_text(region))
    path = tmp_path / "fogbroker.toml"
    path.symlink_to("..data/fogbroker.toml")
    service, client = serve(path, mqtt=mosquitto.url), raw_client(mosquitto.port)
    held = client.allocate()
    swap("two", region_text(region, "price_scale = 100").replace("a = 0.25, ", ""))
    eventually(lambda: reloads(service), timeout_s=90)
    assert client.ask(type="list")["leases"] == [held]
    client.ask(type="release", lease_id=held["lease_id"])
    dearer = client.allocate()
    assert (held["vmi"], dearer["vmi"]) == ("a", "b")
    assert dearer["price"] > 10 * held["price"]
    fogbroker("audit", "--state", service.state)
    service.signal(SIGHUP)
    eventually(lambda: reloads(service) == 2)


def test_a_bad_file_is_reported_and_the_old_one_stays(serve, config, mosquitto, raw_client):
    service, client = serve(config(), mqtt=mosquitto.url), raw_client(mosquitto.port)
    config("lease_tll = 1")
    eventually(lambda: service.metric("fogbroker_config_ok") == 0)
    assert "lease_ttl" in service.status()["configuration"]["error"]
    assert "expires_at" not in client.allocate()
    config('lease_ttl = "5m"')
    eventually(lambda: service.metric("fogbroker_config_ok") == 1)
    assert "expires_at" in client.allocate()


def test_a_removed_region_serves_its_leases_and_sells_nothing_through_a_restart(
    serve, config, mosquitto, raw_client, region
):
    path, other = config(), f"{region}-2"
    service, client = serve(path, mqtt=mosquitto.url), raw_client(mosquitto.port, other)
    config(more=region_text(other, 'lease_ttl = "10m"'))
    eventually(lambda: service.metric("fogbroker_transport_up", region=other))
    lease_id = client.allocate()["lease_id"]

    def sells():
        return client.ask(type="quote", deadline_ms=URGENT_MS)["type"] == "quoted"

    config()
    eventually(lambda: not sells())
    assert service.metric("fogbroker_config_ok") == 1
    service.kill()
    service.start()
    assert client.allocate()["type"] == "declined"
    assert client.ask(type="renew", lease_id=lease_id)["type"] == "renewed"
    assert service.log().count("the region is winding down") == 2

    config(more=region_text(other))
    eventually(sells)
    config()
    eventually(lambda: not sells())
    assert client.ask(type="release", lease_id=lease_id)["type"] == "released"
    eventually(lambda: list(service.status()["regions"]) == [region])
    assert service.ready()
    fogbroker("audit", "--state", service.state)


def test_the_leases_of_a_replaced_open_region_expire(
    serve, config, mosquitto, raw_client, region, tmp_path
):
    path, other = tmp_path / "fogbroker.toml", f"{region}-2"
    path.write_text(f'[regions.{other}]\nopen_fleet = true\nlease_ttl = "4s"\nobjective = "qoe"')
    service, client = serve(path, mqtt=mosquitto.url), raw_client(mosquitto.port, other)
    client.publish("status/edge", type="up", rtt_ms=1, vmis={"a": {"processing_ms": 1}})
    eventually(lambda: client.allocate(50)["type"] == "granted")
    service.kill()
    config()
    service.start()
    client.wait_for("decisions/g", type="revoked", reason="expired")
    client.wait_for("nodes/edge", type="revoke")
    eventually(lambda: list(service.status()["regions"]) == [region])


@pytest.mark.soak
def test_a_replica_winds_a_region_down_only_when_no_other_has_it(
    serve, config, mosquitto, postgres, raw_client, region, tmp_path
):
    other, earlier = f"{region}-2", tmp_path / "earlier.toml"
    earlier.write_text(region_text(other))
    flags, client = (
        {"mqtt": mosquitto.url, "state": postgres.url},
        raw_client(mosquitto.port, other),
    )
    old = serve(earlier, **flags)
    lease_id = client.allocate()["lease_id"]
    replicas = [serve(config(), **flags) for _ in range(2)]
    assert client.allocate()["type"] == "granted"
    assert not any(other in replica.status()["regions"] for replica in replicas)
    old.kill()
    assert client.allocate()["type"] == "declined"
    assert client.ask(type="release", lease_id=lease_id)["type"] == "released"
    old.start()
    eventually(lambda: client.allocate()["type"] == "granted")


def test_a_restart_with_a_changed_fleet_keeps_the_leases(serve, config, mosquitto, raw_client):
    path = config()
    service, client = serve(path, mqtt=mosquitto.url), raw_client(mosquitto.port)
    held = client.allocate()
    service.kill()
    path.write_text(path.read_text().replace("nodes.near", "nodes.new"))
    service.start()
    assert client.allocate(request_id=held["request_id"]) == held
    assert client.allocate()["node"] == "new"
    client.ask(type="release", lease_id=held["lease_id"])
    assert client.wait_for("nodes/near", type="revoke")["seq"] == 4
