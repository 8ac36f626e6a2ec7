import json
import tomllib
from datetime import UTC, datetime

import pytest
import yaml
from kubernetes_validate import validate

from broker.config.billing import BILLING_KEYS
from broker.config.demand import DEMAND_KEYS
from broker.config.fleet import NODE_KEYS
from broker.config.reader import REGION_KEYS, read_config
from fogwire.agent import settings
from tests.deploy import manual
from tests.deploy.chart import (
    CHART,
    CUSTOM_KINDS,
    SHAPES,
    containers,
    of_kind,
    one,
    pods,
    render,
    render_shape,
    run_helm,
    selected,
)
from tests.servers.machine import CHECKOUT

REGION = {
    "window": "1h30m",
    "demand": {"rate": ["2/h", "30/h"], "distribution": {"name": "expon", "scale": 1}},
    "nodes": {"edge-1": {"rtt_ms": 0.1, "vmis": {"a": 0.25, "b.2": 1e-7}}},
}


@pytest.fixture(params=SHAPES)
def manifests(request):
    return render_shape(request.param)


@pytest.fixture
def regions_of(tmp_path):
    def read(values):
        for name, text in one(render(values), "ConfigMap")["data"].items():
            (tmp_path / name).write_text(text)
        return read_config(tmp_path / "fogbroker.toml")

    return read


def port_names(pod):
    return {port["name"] for each in containers(pod) for port in each.get("ports", [])}


@pytest.mark.parametrize("shape", SHAPES)
def test_strict_lint_passes(shape):
    assert "0 chart(s) failed" in run_helm(SHAPES[shape], "lint", "--strict")


def test_manifests_meet_the_strict_schemas(manifests):
    for manifest in manifests:
        assert len(manifest["metadata"]["name"]) <= 63
        if manifest["kind"] not in CUSTOM_KINDS:
            validate(manifest, "1.37", strict=True)


def test_each_selector_picks_the_one_pod_of_its_component(manifests):
    selectors = {
        "Service": lambda spec: spec["selector"],
        "Deployment": lambda spec: spec["selector"]["matchLabels"],
        "PodDisruptionBudget": lambda spec: spec["selector"]["matchLabels"],
        "NetworkPolicy": lambda spec: spec["podSelector"]["matchLabels"],
    }
    for manifest in of_kind(manifests, *selectors):
        (pod,) = selected(selectors[manifest["kind"]](manifest["spec"]), pods(manifests))
        assert pod["metadata"]["labels"].items() >= {
            (key, value)
            for key, value in manifest["metadata"]["labels"].items()
            if key.endswith("component")
        }


def test_replicas_spread_among_themselves(manifests):
    pod = one(manifests, "Deployment")["spec"]["template"]
    for constraint in pod["spec"]["topologySpreadConstraints"]:
        assert selected(constraint["labelSelector"]["matchLabels"], pods(manifests)) == [pod]


def test_services_and_probes_name_ports_that_exist(manifests):
    for service in of_kind(manifests, "Service"):
        (pod,) = selected(service["spec"]["selector"], pods(manifests))
        assert {port["targetPort"] for port in service["spec"]["ports"]} <= port_names(pod)
    for pod in pods(manifests):
        probes = [v for each in containers(pod) for k, v in each.items() if k.endswith("Probe")]
        for probe in probes:
            assert (probe.get("httpGet") or probe["tcpSocket"])["port"] in port_names(pod)


def test_network_policies_admit_the_ports_that_pods_serve(manifests):
    for policy in of_kind(manifests, "NetworkPolicy"):
        (pod,) = selected(policy["spec"]["podSelector"]["matchLabels"], pods(manifests))
        admitted = {port["port"] for rule in policy["spec"]["ingress"] for port in rule["ports"]}
        assert admitted == {port["containerPort"] for port in containers(pod)[0]["ports"]}


def test_by_default_the_broker_may_reach_only_dns_and_mosquitto():
    manifests = render_shape("default")
    dns, mqtt = one(manifests, "NetworkPolicy")["spec"]["egress"]
    assert {port["port"] for port in dns["ports"]} == {53}
    assert selected(mqtt["to"][0]["podSelector"]["matchLabels"], pods(manifests)) == [
        one(manifests, "Deployment", "mosquitto")["spec"]["template"]
    ]


def test_the_broker_may_reach_servers_outside_the_chart():
    assert {} in one(render_shape("own-mqtt"), "NetworkPolicy")["spec"]["egress"]


def test_every_volume_is_mounted_and_every_mount_has_a_volume(manifests):
    for pod in pods(manifests):
        mounts = [mount for each in containers(pod) for mount in each.get("volumeMounts", [])]
        assert {m["name"] for m in mounts} == {v["name"] for v in pod["spec"]["volumes"]}
        assert not any("subPath" in mount for mount in mounts)


def test_pods_meet_the_restricted_profile(manifests):
    for pod in pods(manifests):
        assert pod["spec"]["enableServiceLinks"] is False
        assert pod["spec"]["automountServiceAccountToken"] is False
        assert pod["spec"]["securityContext"]["runAsNonRoot"] is True
        assert pod["spec"]["securityContext"]["seccompProfile"] == {"type": "RuntimeDefault"}
        for container in containers(pod):
            assert container["resources"].keys() == {"requests", "limits"}
            assert container["securityContext"] == {
                "allowPrivilegeEscalation": False,
                "readOnlyRootFilesystem": True,
                "capabilities": {"drop": ["ALL"]},
            }


def test_the_service_monitor_finds_the_metrics():
    manifests = render_shape("monitored")
    monitor = one(manifests, "ServiceMonitor")
    services = of_kind(manifests, "Service")
    (service,) = selected(monitor["spec"]["selector"]["matchLabels"], services)
    assert monitor["metadata"]["labels"]["release"] == "monitoring"
    assert [e["port"] for e in monitor["spec"]["endpoints"]] == [
        service["spec"]["ports"][0]["name"]
    ]


def test_the_rules_watch_only_this_release():
    manifests = render_shape("monitored")
    job = one(manifests, "Service")["metadata"]["name"]
    groups = one(manifests, "PrometheusRule")["spec"]["groups"]
    for expression in (rule["expr"] for group in groups for rule in group["rules"]):
        selectors = expression.count(f'{{job="{job}", namespace="fog"')
        assert selectors == expression.count("fogbroker_") > 0


def test_the_dashboard_reaches_grafana_unchanged():
    shipped = one(render_shape("monitored"), "ConfigMap", "dashboard")["data"]["fogbroker.json"]
    assert json.loads(shipped) == json.loads((CHART / "files/dashboard.json").read_text())


@pytest.mark.parametrize(
    ("shape", "kind"), [("default", "Recreate"), ("replicas", "RollingUpdate")]
)
def test_pods_overlap_only_on_postgresql(shape, kind):
    assert one(render_shape(shape), "Deployment")["spec"]["strategy"]["type"] == kind


def test_each_install_gets_its_own_password():
    first, second = (one(render({}), "Secret", "mosquitto")["data"] for _ in range(2))
    assert first != second


def test_a_change_of_regions_restarts_no_pod():
    changed = render({"regions": {"plant": REGION}})
    assert of_kind(changed, "Deployment") == of_kind(render_shape("default"), "Deployment")


def test_regions_reach_the_broker_as_written(regions_of):
    start = datetime(2026, 1, 1, 6, tzinfo=UTC)
    region = {**REGION, "max_leases_per_gateway": 1_000_000, "window_start": start.isoformat()}
    (plant,) = regions_of({"regions": {"plant": region}}).values()
    assert (plant.window_s, plant.window_start) == (5400, start.timestamp())
    assert plant.max_leases_per_gateway == 1_000_000
    assert [vmi.name for vmi in plant.vmis] == ["b.2", "a"]


def test_a_region_may_learn_and_bill(regions_of):
    billing = {"currency": "EUR", "price": 2.5, "at_ms": 20, "per": "1h", "accounts": {"a": ["b*"]}}
    plant = regions_of({"regions": {"plant": {"open_fleet": True, "billing": billing}}})["plant"]
    assert (plant.open_fleet, plant.demand.learn, plant.billing.per_s) == (True, True, 3600)


def test_zones_services_reservations_and_bounds_reach_the_broker(tmp_path):
    values = manual.values("Regions")
    values["regions"]["plant"]["services"] = {"vision": {"at_ms": 50, "price": 4}, "control": {}}
    text = one(render(values), "ConfigMap")["data"]["fogbroker.toml"]
    assert tomllib.loads(text) == {
        "regions": {"plant": values["regions"]["plant"] | {"lease_ttl": "5m"}}
    }
    (tmp_path / "fogbroker.toml").write_text(text)
    plant = read_config(tmp_path / "fogbroker.toml")["plant"]
    assert [(vmi.name, vmi.reserved_for) for vmi in plant.reserved] == [("b", ("safety-*",))]


def test_the_prefix_and_the_mqtt_settings_reach_every_client():
    mqtt = {"url": "wss://mqtt/path", "settings": {"alpn": "mqtt", "max_message_bytes": 1_048_576}}
    agent = {"enabled": True, "config": 'region = "example"'}
    for pod in pods(render({"topicPrefix": "a/b", "mqtt": mqtt, "fognode": agent})):
        assert {each["name"]: each.get("value") for each in containers(pod)[-1]["env"]}.items() >= {
            ("FOGBROKER_TOPIC_PREFIX", "a/b"),
            ("FOGBROKER_MQTT_ALPN", "mqtt"),
            ("FOGBROKER_MQTT_MAX_MESSAGE_BYTES", "1048576"),
        }


def test_a_region_has_a_lease_ttl_unless_it_declines_one(regions_of):
    given = {"a": REGION, "b": {**REGION, "lease_ttl": "1m"}, "c": {**REGION, "lease_ttl": ""}}
    regions = regions_of({"regions": given})
    assert [regions[name].lease_ttl_s for name in "abc"] == [300, 60, None]


def test_a_whole_configuration_can_bring_its_fleet_file(regions_of):
    config = '[regions.a]\r\nwindow = "1h"\r\nfleet = "fleet.csv"\r\n[regions.a.demand]\r\n'
    config += 'rate = "1/h"\r\ndeadlines_ms = [5]\r\nweights = [1]\r\n'
    files = {"fleet.csv": "node,vmi,rtt_ms,processing_ms\nedge,x,1,2\n"}
    assert regions_of({"config": config, "files": files})["a"].vmis[0].delay_ms == 3


@pytest.mark.parametrize("header", ["[regions.a-1]", '# regions.b\n [regions."a-1".demand]'])
def test_helm_test_asks_a_region_of_a_whole_configuration(header):
    arguments = containers(one(render({"config": header}), "Pod", "test"))[-1]["args"]
    assert arguments[arguments.index("--region") + 1] == "a-1"


def test_the_values_schema_knows_every_key_of_a_region():
    schema = json.loads((CHART / "values.schema.json").read_text())
    region = schema["definitions"]["region"]["properties"]
    assert set(region) == set(REGION_KEYS)
    assert set(region["demand"]["properties"]) == set(DEMAND_KEYS)
    assert set(region["billing"]["properties"]) == set(BILLING_KEYS)
    assert set(region["nodes"]["additionalProperties"]["properties"]) == set(NODE_KEYS)


def test_the_chart_knows_every_key_of_the_agents_file():
    known = yaml.safe_load((CHART / "files/fognode-keys.yaml").read_text())
    assert set(known["node"]) == set(settings.NODE_KEYS)
    assert set(known["vmi"]) == set(settings.VMI_KEYS)


def test_an_agent_drains_well_within_helms_five_minutes():
    pod = one(render_shape("replicas"), "DaemonSet", "fognode")["spec"]["template"]
    assert pod["spec"]["terminationGracePeriodSeconds"] <= 150


def test_maintenance_pods_repel_each_other_and_keep_the_users_affinity():
    required = "requiredDuringSchedulingIgnoredDuringExecution"
    theirs = {"topologyKey": "rack", "labelSelector": {"matchLabels": {"app": "database"}}}
    manifests = render({"maintenance": True, "affinity": {"podAntiAffinity": {required: [theirs]}}})
    pod = one(manifests, "Deployment")["spec"]["template"]
    kept, added = pod["spec"]["affinity"]["podAntiAffinity"][required]
    assert kept == theirs
    candidates = pods(manifests) + pods(render_shape("default"))
    assert selected(added["labelSelector"]["matchLabels"], candidates) == [pod]


def test_the_default_image_has_the_version_of_the_package():
    version = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]["version"]
    pod = one(render_shape("default"), "Deployment")["spec"]["template"]
    assert containers(pod)[0]["image"] == f"fogbroker:{version}"
