"""The tests reach only the cluster that is theirs, and leave nothing behind."""

import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest

from tests.cluster.kubernetes import named_cluster, namespace
from tests.cluster.unscheduled import install
from tests.servers.machine import CHECKOUT, LOOPBACK, CommandFailedError, free_port
from tests.servers.waiting import eventually

pytestmark = [pytest.mark.server, pytest.mark.xdist_group("cluster")]

ABANDON = """
import sys
from tests.cluster.sandbox import sandbox
with sandbox() as box:
    box.start("daemon", "sleep", "600")
    print(box.daemons["daemon"].pid, box.folder, flush=True)
    sys.stdin.read()
"""


@pytest.fixture(autouse=True)
def own_cluster(box):
    if not box:
        pytest.skip("this is about the tests' own cluster")


def test_a_named_context_is_the_only_cluster_that_commands_know(cluster, tmp_path, monkeypatch):
    # Only the sandbox's own loopback is within reach, and nothing listens there.
    other = f"https://{LOOPBACK}:{free_port()}"
    both = json.loads(cluster.kubeconfig.read_text()) | {"current-context": "other"}
    both["clusters"].append({"name": "other", "cluster": {"server": other}})
    both["contexts"].append({"name": "other", "context": {"cluster": "other"}})
    (tmp_path / "config").write_text(json.dumps(both))
    monkeypatch.setenv("KUBECONFIG", str(tmp_path / "config"))
    monkeypatch.setenv("HELM_KUBEAPISERVER", other)
    monkeypatch.setenv("HELM_KUBECONTEXT", "other")
    monkeypatch.setenv("HELM_NAMESPACE", "default")
    monkeypatch.setenv("PATH", str(cluster.kubectl_program.parent), prepend=":")

    with pytest.raises(CommandFailedError, match="misspelt"), named_cluster("misspelt"):
        pass
    with named_cluster("tests") as named:
        assert other not in named.kubeconfig.read_text()
        reachable = replace(named, enter=cluster.enter)
        with namespace(reachable, wait_until_gone=False) as space:
            install(space)
            assert space.names("deployments")
    assert not cluster.get("deployments", "--namespace=default")["items"]


def test_the_sandbox_has_no_way_out(box):
    routes = box.run("cat", "/proc/self/net/route").splitlines()[1:]
    assert all(route.split()[1] != "00000000" for route in routes)


def test_a_sandbox_goes_when_its_owner_is_killed():
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", ABANDON], cwd=CHECKOUT, **pipes) as owner:
        parent, folder = owner.stdout.readline().split()
        (daemon,) = eventually(Path(f"/proc/{parent}/task/{parent}/children").read_text).split()
        owner.kill()
    eventually(lambda: not Path(f"/proc/{daemon}").exists() and not Path(folder).exists())
