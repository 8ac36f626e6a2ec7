"""Each refusal names its cause, and leaves the release as it was."""

import pytest

from tests.cluster.kubernetes import RELEASE, namespace
from tests.cluster.unscheduled import ON_POSTGRES, install
from tests.deploy.chart import CHART
from tests.servers.machine import CommandFailedError
from tests.servers.waiting import eventually

pytestmark = [pytest.mark.server, pytest.mark.xdist_group("cluster")]

PLANT = {"open_fleet": True}


def agent(config):
    return {"fognode": {"enabled": True, "config": config}}


def node(**keys):
    return {"regions": {"a": {"nodes": {"edge": {"rtt_ms": 1, "vmis": {"a": 1}} | keys}}}}


def state(space):
    found = space.get("deployments,daemonsets,configmaps,secrets")["items"]
    return {each["metadata"]["uid"]: each.get("spec") or each["data"] for each in found}


def refusal(space, values, flag="--reuse-values"):
    before = state(space)
    with pytest.raises(CommandFailedError) as refused:
        space.helm("upgrade", RELEASE, CHART, flag, values=values)
    assert state(space) == before
    return str(refused.value).partition("UPGRADE FAILED")[2]


@pytest.fixture(scope="module")
def serving(box, cluster):
    with namespace(cluster, wait_until_gone=not box) as space:
        install(space)
        yield space


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ({"replicaCount": 2}, "Several replicas cannot share a SQLite journal"),
        (ON_POSTGRES | {"replicaCount": 2}, "maintenance=true, run `fogbroker migrate`"),
        (ON_POSTGRES | {"maintenance": True}, "Move in three steps"),
        ({"mosquitto": {"enabled": False}}, "No gateway could reach the broker"),
        ({"config": "[regions.a]", "regions": {"a": PLANT}}, "Set only one"),
        ({"kafka": {"bootstrapServers": "k:1", "sasl": "PLAIN"}}, "needs kafka.username"),
        ({"mqtt": {"username": "broker"}}, "Set mqtt.url"),
        ({"mqtt": {"url": "mqtt://user:password@host"}}, "url"),
        ({"fullnameOverride": "5g-lab"}, "must begin with a letter"),
        (node(vmis={False: 1}), "in quotes"),
        (node(rtt_ms={True: 1}), "in quotes"),
        (node(rtt_ms={"hall a": 1}), "hall a"),
        (node(vmis={"a": {"processing_ms": 1, "reserved": ["a"]}}), "reserved"),
        ({"topicPrefix": "a/#"}, "topicPrefix"),
        ({"replicas": 2}, "replicas"),
        ({"regions": {"a": {"leese_ttl": "1m"}}}, "leese_ttl"),
        ({"regions": {"a/b": PLANT}}, "a/b"),
        (agent(""), "needs fognode.config"),
        (agent('regoin = "example"'), "unknown key regoin"),
        (agent('region = "a"\nvmis.b = { adress = "x" }'), "unknown key vmis.b.adress"),
        (agent("region = example"), "fognode.config is not TOML"),
        ({"fognode": {"username": "agent"}}, "needs fognode.passwordSecret.name"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_wrong_values_are_refused(serving, values, cause):
    assert cause in refusal(serving, values)


def test_an_upgrade_that_forgets_postgresql_is_refused(space):
    install(space, ON_POSTGRES)
    assert "would put it on SQLite" in refusal(space, {}, "--reset-values")


@pytest.mark.parametrize("stopped", [{"maintenance": True}, {"replicaCount": 0}])
def test_a_broker_that_is_not_serving_may_change_its_journal(space, stopped):
    install(space, ON_POSTGRES | stopped)
    space.upgrade({"postgresql": {"urlSecret": {"name": ""}}})
    assert space.names("pvc")


def test_a_quota_on_limits_is_met_by_the_values_that_the_refusal_names(space):
    space.kubectl("create", "quota", "team", "--hard=limits.cpu=8,limits.memory=8Gi")
    with pytest.raises(CommandFailedError, match=r"quota team .* cpu") as refused:
        install(space)
    assert "Set mosquitto.resources.limits.cpu and resources.limits.cpu." in str(refused.value)
    limited = {"resources": {"limits": {"cpu": 2}}}
    install(space, limited | {"mosquitto": limited})
    eventually(lambda: len(space.names("pods")) == 2)


def test_a_quota_is_met_by_the_namespaces_default_limit(space):
    space.kubectl("create", "quota", "team", "--hard=limits.cpu=8")
    spec = {"limits": [{"type": "Container", "default": {"cpu": 1}}]}
    space.apply({"apiVersion": "v1", "kind": "LimitRange", "metadata": {"name": "a"}, "spec": spec})
    install(space)
    eventually(lambda: len(space.names("pods")) == 2)
