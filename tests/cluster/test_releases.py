"""Installing, upgrading and rolling back, against a real API server and its controllers.

No pod is scheduled here, so these need no node and no image.
"""

import json

import pytest

from tests.cluster.kubernetes import RELEASE
from tests.cluster.site import LAST_RELEASE
from tests.cluster.unscheduled import ON_POSTGRES, install, unscheduled
from tests.deploy import manual
from tests.deploy.chart import CHART, CUSTOM_KINDS, SHAPES
from tests.release import released
from tests.servers.waiting import eventually

pytestmark = [pytest.mark.server, pytest.mark.xdist_group("cluster")]

DOCUMENTED = SHAPES | manual.EXAMPLE_VALUES
AGENT = {"fognode": {"enabled": True, "config": 'region = "example"'}}


def lasting(space):
    """What no upgrade may replace."""
    return space.password(), space.get(f"pvc/{RELEASE}")["metadata"]["uid"]


def broker(space):
    return space.get(f"deployment/{RELEASE}")["spec"]


def variables(workload):
    (container,) = workload["template"]["spec"]["containers"]
    return [(each["name"], each.get("value")) for each in container["env"]]


def need_operator(box, cluster):
    """Stand-ins for the Prometheus operator's two kinds, which take any content."""
    kinds = {f"{kind.lower()}s.monitoring.coreos.com": kind for kind in CUSTOM_KINDS}
    if not box:
        if not cluster.answers("get", "crd", *kinds):
            pytest.skip("this cluster has no Prometheus operator")
        return
    anything = {"type": "object", "x-kubernetes-preserve-unknown-fields": True}
    version = {"name": "v1", "served": True, "storage": True}
    for name, kind in kinds.items():
        plural, group = name.split(".", 1)
        spec = {"group": group, "scope": "Namespaced", "names": {"plural": plural, "kind": kind}}
        spec["versions"] = [version | {"schema": {"openAPIV3Schema": anything}}]
        head = {"apiVersion": "apiextensions.k8s.io/v1", "kind": "CustomResourceDefinition"}
        cluster.apply(head | {"metadata": {"name": name}, "spec": spec})
    cluster.kubectl("wait", "--for=condition=Established", "crd", *kinds)


@pytest.mark.parametrize("shape", DOCUMENTED)
def test_every_pod_of_a_documented_shape_is_admitted_as_restricted(shape, space, box, cluster):
    values = DOCUMENTED[shape]
    if "monitoring" in values:
        need_operator(box, cluster)
    if "priorityClassName" in values:
        if not box:
            pytest.skip("it needs a priority class and a load balancer, outside the namespace")
        cluster.kubectl("create", "priorityclass", values["priorityClassName"], "--value=1")

    # A DaemonSet with no node makes no pod, but the API server warns of a template it would refuse.
    assert "PodSecurity" not in install(space, values)
    owners = space.get("deployments,jobs")["items"]
    wanted = sum(owner["spec"].get("replicas", 1) for owner in owners)
    eventually(lambda: len(space.names("pods")) == wanted, what=f"{wanted} pods")
    space.shell(f"helm get hooks {RELEASE} | kubectl create --dry-run=server --filename -")
    space.upgrade({"logLevel": "debug"})


def test_the_namespace_does_enforce_the_standard(space):
    assert "PodSecurity" in install(space, {"podSecurityContext": {"runAsNonRoot": False}})
    failures = ("get", "events", "--field-selector=reason=FailedCreate")
    eventually(lambda: "violates PodSecurity" in space.kubectl(*failures))
    assert not space.names("pods")


def test_an_upgrade_and_its_rollback_keep_the_password_and_the_volume(space):
    install(space)
    first, kept = broker(space), lasting(space)
    space.upgrade(manual.values("Regions"))
    assert broker(space) == first
    space.upgrade({"logLevel": "debug"})
    assert ("FOGBROKER_LOG_LEVEL", "debug") in variables(broker(space))
    assert lasting(space) == kept
    space.helm("rollback", RELEASE, "1")
    assert (broker(space), lasting(space)) == (first, kept)


@pytest.mark.parametrize("flag", ["--reset-then-reuse-values", "--reuse-values"])
@pytest.mark.parametrize("commit", released.RELEASES.values())
def test_each_release_upgrades_and_rolls_back(commit, flag, space):
    chart = released.checkout(commit) / "helm"
    has_agent = (chart / "templates/fognode.yaml").exists()
    install(space, AGENT if has_agent else {}, chart)
    first, kept = broker(space), lasting(space)
    space.helm("upgrade", RELEASE, CHART, flag, "--set=image.tag=next")
    assert broker(space)["template"]["spec"]["containers"][0]["image"] == "fogbroker:next"
    assert lasting(space) == kept
    space.helm("rollback", RELEASE, "1")
    assert (broker(space), lasting(space)) == (first, kept)


def test_a_new_release_takes_up_the_password_and_the_volume(space):
    install(space, AGENT)
    kept = lasting(space)
    space.shell(manual.script("Uninstalling"))
    left = {f"secret/{RELEASE}-mosquitto", f"persistentvolumeclaim/{RELEASE}"}
    eventually(lambda: space.names("all,secrets,pvc,networkpolicies,pdb") == left)
    install(space)
    assert lasting(space) == kept


@pytest.mark.parametrize("name", [f"{RELEASE}-mosquitto", "another"])
@pytest.mark.parametrize("commit", [None, LAST_RELEASE])
def test_naming_a_secret_never_deletes_the_generated_one(commit, name, space):
    chart = released.checkout(commit) / "helm" if commit else CHART
    install(space, {}, chart)
    password = space.password()
    space.upgrade({"mosquitto": {"passwordSecret": {"name": name}}})
    assert space.password() == password
    space.helm("rollback", RELEASE, "1")
    assert space.password() == password


def test_a_secret_of_the_users_own_is_not_taken_into_the_release(space):
    name = f"{RELEASE}-mosquitto"
    space.kubectl("create", "secret", "generic", name, "--from-literal=password=mine")
    install(space, {"mosquitto": {"passwordSecret": {"name": name}}})
    assert "kind: Secret" not in space.helm("get", "manifest", RELEASE)
    assert space.password() == "mine"


def test_the_move_to_postgresql_has_one_pod_on_the_volume_and_rolls_back(space):
    install(space)
    kept = lasting(space)
    stop, _, move, scale = manual.commands("Moving from SQLite to PostgreSQL", {" --wait": ""})
    space.shell(stop)
    idle = broker(space)
    space.shell(move)
    assert broker(space)["strategy"]["type"] == "Recreate"
    eventually(lambda: len(space.names("replicasets")) == 4, what="the pods of PostgreSQL")
    space.shell(scale)
    assert broker(space)["strategy"]["type"] == "RollingUpdate"
    eventually(lambda: len(space.pods("broker")) == 2)
    assert "persistentVolumeClaim" not in json.dumps(space.pods("broker"))
    events = space.get("events", "--field-selector=reason=ScalingReplicaSet")["items"]
    assert sum(event["message"].endswith("to 2") for event in events) <= 1

    space.helm("rollback", RELEASE, "2")
    assert (broker(space), lasting(space)) == (idle, kept)


def test_a_volume_that_is_left_behind_keeps_a_class_that_the_values_drop(space):
    install(space, {"maintenance": True, "persistence": {"storageClass": "fast"}})
    space.upgrade(ON_POSTGRES | {"persistence": {"storageClass": ""}})
    space.helm("rollback", RELEASE, "1")
    assert space.get(f"pvc/{RELEASE}")["spec"]["storageClassName"] == "fast"


def test_a_deleted_volume_is_not_made_again_on_postgresql(space):
    install(space, {"maintenance": True})
    space.upgrade(ON_POSTGRES | {"maintenance": False})
    space.kubectl("delete", f"pvc/{RELEASE}")
    space.upgrade({"replicaCount": 2})
    assert not space.names("pvc")


def test_renders_are_stable_as_a_gitops_tool_applies_them(space):
    create_secret, apply = manual.commands("GitOps")

    def applied(rate):
        values = unscheduled(AGENT | {"loadTest": {"enabled": True, "rate": rate}})
        (space.folder / "values.yaml").write_text(json.dumps(values))
        space.shell(apply)
        found = space.get("secrets,configmaps,deployments,daemonsets,jobs")["items"]
        return {
            (each["kind"], each["metadata"]["name"]): each.get("data") or each["spec"]
            for each in found
        }

    space.shell(create_secret)
    first = applied("10/s")
    assert applied("10/s") == first
    faster = applied("20/s")
    ((kind, _),) = faster.keys() - first.keys()
    assert kind == "Job"
    assert faster.items() >= first.items()


def test_a_rollback_tells_its_load_test_not_to_run_and_an_upgrade_does_not(space):
    def stopped():
        (job,) = space.get("jobs")["items"]
        (container,) = job["spec"]["template"]["spec"]["containers"]
        source = container["env"][-1]["valueFrom"]["configMapKeyRef"]
        maps = {each["metadata"]["name"]: each for each in space.get("configmaps")["items"]}
        return source["key"] in maps.get(source["name"], {}).get("data", {})

    install(space)
    space.upgrade({"loadTest": {"enabled": True}})
    assert not stopped()
    space.upgrade({"loadTest": {"enabled": False}})
    space.helm("rollback", RELEASE, "2")
    assert stopped()
    space.upgrade({"logLevel": "debug"})
    assert not stopped()
    space.helm("uninstall", RELEASE)
    eventually(lambda: f"configmap/{RELEASE}-rollback" not in space.names("configmaps"))


def test_a_variable_of_the_users_replaces_the_charts(space):
    extra = [{"name": "FOGBROKER_LOG_LEVEL", "value": "debug"}]
    agent = AGENT["fognode"] | {"extraEnv": [{"name": "FOGNODE_HOST", "value": "box"}]}
    install(space, {"extraEnv": extra, "fognode": agent})
    agents = space.get(f"daemonset/{RELEASE}-fognode")["spec"]
    assert [v for name, v in variables(broker(space)) if name == "FOGBROKER_LOG_LEVEL"] == ["debug"]
    assert [v for name, v in variables(agents) if name == "FOGNODE_HOST"] == ["box"]
