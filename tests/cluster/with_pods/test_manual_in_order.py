"""The life of one release, by the commands of docs/kubernetes.md, with traffic all the while."""

import json

import pytest

from tests.cluster.kubernetes import RELEASE
from tests.cluster.with_pods.installation import PATIENCE_S, SITE_VALUES, soon
from tests.deploy import manual
from tests.servers.machine import CommandFailedError

pytestmark = pytest.mark.timeout(3600)

BROKERS = "--selector=app.kubernetes.io/component=broker"
# Only edge-1 can be reached from hall-b, so the traffic starts no worker.
CONTROL_IN_HALL_B = {"deadline_ms": 100, "service": "control", "zone": "hall-b"}
ROBOT = {"username": "robot-7", "password": "ab:9X -q"}
WORKER = """
import os, sys, time
print("worker:", sys.argv[1], *(os.environ[f"FOG_{n}"] for n in ("SERVICE", "ZONE")), flush=True)
time.sleep(7200)
"""


@pytest.fixture(scope="module")
def held():
    """The leases in `plant` that must last, by gateway."""
    return {}


def assert_unharmed(plant, held):
    assert plant.is_serving()
    for gateway, lease_id in held.items():
        assert plant.live_leases("plant", gateway) == [lease_id]


def uids(plant, component):
    return {pod["metadata"]["uid"] for pod in plant.space.pods(component)}


def agent_values(plant):
    workers = {
        f'"/app/{name}.py"': f'"-c", {json.dumps(WORKER)}, "{name}.py"'
        for name in ("vision", "control")
    }
    # An emulated node may miss three heartbeats of the default length.
    slow = {"offline_timeout_s = 60": "offline_timeout_s = 600\n    heartbeat_s = 60"}
    return manual.values("Fog nodes in the cluster", plant.placeholders | workers | slow)


def robot_lease(plant, service):
    flags = f"--deadline-ms 100 --zone hall-a --service {service} --avoid edge-1"
    grant = plant.lease("plant", "robot-7", flags, **ROBOT)
    logs = ("logs", "--selector=app.kubernetes.io/component=fognode", "--container=fognode")
    line = f"worker: {service}.py {service} hall-a"
    soon(lambda: line in plant.space.kubectl(*logs, "--tail=-1"), line)
    return grant


def test_install_and_helm_test(plant):
    install, test = plant.commands("Deploying")
    plant.space.shell(f"{install} --values {plant.space.write_values(SITE_VALUES)}")
    assert "quoted" in plant.space.shell(test)


def test_a_lease_from_outside(plant):
    plant.connect()
    soon(lambda: plant.fogbroker("leases --region example"), "the forwarded port")
    assert "granted" in plant.follow("A first lease")
    with pytest.raises(CommandFailedError, match=r"(?i)not authori[sz]ed"):
        plant.fogbroker("leases --region example", password="guess")
    plant.start_traffic("example", deadline_ms=2)


def test_a_removed_region_stops_selling_and_keeps_its_lease_through_a_new_pod(plant, held):
    first, pod = plant.live_leases("example", "shell"), uids(plant, "broker")
    plant.apply(manual.values("Regions"))
    plant.start_traffic("plant", **CONTROL_IN_HALL_B)
    assert uids(plant, "broker") == pod
    example = plant.traffic[0]
    declines, grants = len(example.heard("declined")), len(example.heard("granted"))
    soon(lambda: len(example.heard("declined")) > declines + 3, "declines in the removed region")
    assert len(example.heard("granted")) <= grants + 1
    example.finish()

    grant = plant.lease("plant", "safety-1", "--deadline-ms 100 --zone hall-b --service control")
    assert (grant["vmi"], grant["delay_ms"], grant["price"]) == ("b", 42, 0.5)
    held["safety-1"] = grant["lease_id"]

    plant.space.kubectl("delete", "pod", BROKERS)
    assert_unharmed(plant, held)
    assert plant.live_leases("example", "shell") == first != []
    assert plant.fogbroker(f"release --region example {first[0]}")["type"] == "released"


def test_each_user_has_its_whole_password_and_only_its_own_topics(plant, held):
    passwords = {"robot-7=PASSWORD": f"robot-7='{ROBOT['password']}'"}
    plant.space.shell(manual.script("Users of the chart's Mosquitto", passwords))
    assert_unharmed(plant, held)
    soon(lambda: plant.fogbroker("leases --region plant --gateway robot-7", **ROBOT), "a login")
    with pytest.raises(CommandFailedError, match=r"(?i)not authori[sz]ed"):
        plant.fogbroker("leases --region plant --gateway robot-7", **ROBOT | {"password": "ab"})
    with pytest.raises(CommandFailedError, match=r"(?i)no answer"):
        plant.fogbroker("leases --region plant --gateway safety-1 --timeout 3s", **ROBOT)


def test_the_agent_runs_the_worker_of_each_service(plant, held):
    plant.apply(agent_values(plant))
    vision = robot_lease(plant, "vision")
    plant.fogbroker(f"release --region plant --gateway robot-7 {vision['lease_id']}", **ROBOT)
    control = robot_lease(plant, "control")
    held["robot-7"] = control["lease_id"]
    # The region adds a margin to delays that are announced.
    assert 31 <= vision["delay_ms"] < 35
    assert 3 <= control["delay_ms"] < 3.5
    addresses = {f"http://{pod['status']['podIP']}:8001" for pod in plant.space.pods("fognode")}
    assert control["address"] in addresses
    if plant.site.own_node:
        assert control["node"] == plant.site.own_node.replace(".", "-")


def test_a_restore_brings_back_the_leases_of_the_backup_and_refuses_half_of_one(plant, held):
    plant.follow("Backing up")
    saved = json.loads(
        plant.space.shell("fogbroker ledger --state backup.db --region plant --json")
    )
    assert plant.is_serving()
    stop, restore, start = plant.commands("Restoring")
    plant.space.shell(stop)
    before = {row["lease_id"] for row in plant.ledger("plant")}
    plant.forgotten = before - {row["lease_id"] for row in saved}
    assert plant.forgotten

    whole = (plant.space.folder / "backup.db").read_bytes()
    (plant.space.folder / "half.db").write_bytes(whole[: len(whole) // 2])
    with pytest.raises(CommandFailedError, match=r"new\.db"):
        plant.space.shell(restore.replace("< backup.db", "< half.db"))
    assert {row["lease_id"] for row in plant.ledger("plant")} == before

    plant.space.shell(f"{restore}\n{start}")
    assert_unharmed(plant, held)
    assert not plant.forgotten & {row["lease_id"] for row in plant.ledger("plant")}


def test_the_move_to_postgresql(plant, held):
    if not plant.site.database_url:
        pytest.skip("name an empty database with --database")
    plant.follow("Your own servers, and several replicas")
    plant.follow("Moving from SQLite to PostgreSQL")
    assert plant.space.get(f"deployment/{RELEASE}")["status"]["readyReplicas"] == 2
    assert plant.in_pod("printenv FOGBROKER_STATE").strip() == plant.site.database_url
    assert_unharmed(plant, held)


def test_a_rolling_upgrade_while_a_fog_node_holds_a_lease(plant, held):
    old = uids(plant, "broker") | uids(plant, "fognode")
    (upgrade,) = plant.commands("Upgrading")
    # There is only one image, so another field of every pod changes in its place.
    plant.space.shell(f"{upgrade} --set 'podSecurityContext.supplementalGroups={{10002}}'")
    soon(lambda: not old & (uids(plant, "broker") | uids(plant, "fognode")), "the old pods to go")
    del held["robot-7"]
    assert_unharmed(plant, held)
    robot_lease(plant, "control")


def test_kubectl_drain(plant, held):
    """The evicted pods have no other node to go to, so the node is opened again meanwhile."""
    space, node = plant.space, plant.site.own_node
    old = space.pods("broker") + space.pods("mosquitto")
    if node:
        flags = ("--ignore-daemonsets", "--delete-emptydir-data", "--force")
        with space.spawn("kubectl", "drain", node, *flags, f"--timeout={PATIENCE_S}s") as drain:
            try:
                soon(lambda: "Pending" in space.kubectl("get", "pods", BROKERS), "an eviction")
            finally:
                space.kubectl("uncordon", node)
        assert drain.returncode == 0
    else:
        for pod in old:
            soon(lambda pod=pod: evict(space, pod["metadata"]), "an eviction")
    gone = {pod["metadata"]["uid"] for pod in old}
    soon(lambda: not gone & (uids(plant, "broker") | uids(plant, "mosquitto")), "new pods")
    assert_unharmed(plant, held)


def evict(space, pod):
    """What `kubectl drain` does to a pod, without closing a node that is not the tests' own."""
    eviction = {"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": pod["name"]}}
    path = f"/api/v1/namespaces/{pod['namespace']}/pods/{pod['name']}/eviction"
    return space.kubectl("create", "--raw", path, "--filename", space.write_values(eviction))


def test_nothing_was_lost_or_granted_twice_and_the_audit_is_clean(plant):
    plant.assert_books_agree()


def test_uninstalling_leaves_no_pod_though_an_agent_holds_a_lease(plant):
    robot_lease(plant, "control")
    plant.follow("Uninstalling")
    soon(lambda: not plant.space.names("pods"), "the pods to go")
    assert plant.space.password() == plant.password
