from signal import SIGHUP

from tests.broker.service.conftest import region_text
from tests.broker.service.raw_client import fogbroker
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


def test_a_region_can_come_and_can_go_once_it_has_no_leases(
    serve, config, mosquitto, raw_client, region
):
    path, other = config(), f"{region}-2"
    service, client = serve(path, mqtt=mosquitto.url), raw_client(mosquitto.port, other)
    config(more=region_text(other))
    eventually(lambda: service.metric("fogbroker_transport_up", region=other))
    grant = client.allocate()
    config()
    eventually(lambda: service.metric("fogbroker_config_ok") == 0)
    assert "has 1 live lease " in service.status()["configuration"]["error"]

    assert service.stop() == 0
    service.start(wait=False)
    assert service.wait() == 2
    assert f"regions.{other} is missing" in service.log().splitlines()[-1]

    config(more=region_text(other))
    service.start()
    client.ask(type="release", lease_id=grant["lease_id"])
    config()
    eventually(lambda: list(service.status()["regions"]) == [region])
    assert service.ready()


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
