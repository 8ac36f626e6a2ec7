"""kubectl, Helm and the shell, each tied to one cluster and one namespace.

Every command gets a kubeconfig that holds that cluster alone, and none of the variables by which
kubectl or Helm could be led to another.
"""

import json
import os
import secrets
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from tests.deploy.chart import CHART
from tests.servers.machine import CommandFailedError, program, run
from tests.servers.service import environment
from tests.servers.tools import helm
from tests.servers.waiting import eventually

RELEASE = "fogbroker"


@dataclass(frozen=True)
class Cluster:
    kubeconfig: Path
    kubectl_program: Path
    # What goes before a command, for it to reach the cluster.
    enter: tuple[str, ...] = ()

    def environment(self) -> dict[str, str]:
        inherited = {k: v for k, v in environment().items() if not k.startswith(("KUBE", "HELM_"))}
        folder = self.kubeconfig.parent
        return inherited | {
            "KUBECONFIG": str(self.kubeconfig),
            "KUBECACHEDIR": str(folder / "cache"),
            # A kuberc file can add flags to every command.
            "KUBERC": "off",
            **{f"HELM_{kind}_HOME": str(folder / "cache") for kind in ("CACHE", "CONFIG", "DATA")},
        }

    def kubectl(self, *words: str | Path) -> str:
        return run(*self.enter, self.kubectl_program, *words, env=self.environment())

    def answers(self, *words: str) -> bool:
        with suppress(CommandFailedError):
            self.kubectl(*words)
            return True
        return False

    def get(self, *words: str) -> dict:
        return json.loads(self.kubectl("get", *words, "--output=json"))

    def apply(self, *manifests: dict, flags: tuple[str, ...] = ()) -> str:
        with tempfile.NamedTemporaryFile("w", suffix=".json") as file:
            json.dump({"apiVersion": "v1", "kind": "List", "items": manifests}, file)
            file.flush()
            return self.kubectl("apply", "--filename", file.name, *flags)


@contextmanager
def named_cluster(context: str) -> Iterator[Cluster]:
    """The cluster of one context in the user's kubeconfig."""
    kubectl = Path(program("kubectl", install="kubectl"))
    view = ["config", "view", "--minify", "--flatten", f"--context={context}", "--output=json"]
    with tempfile.TemporaryDirectory(prefix="fogbroker-cluster-") as folder:
        kubeconfig = Path(folder) / "kubeconfig"
        kubeconfig.touch(0o600)
        kubeconfig.write_text(run(kubectl, *view))
        yield Cluster(kubeconfig, kubectl)


class Namespace(Cluster):
    """A namespace under the `restricted` standard, and a folder in which `./helm` is the chart."""

    @property
    def folder(self) -> Path:
        return self.kubeconfig.parent

    def environment(self) -> dict[str, str]:
        path = [self.folder / "bin", Path(sys.executable).parent, os.environ["PATH"]]
        return super().environment() | {"PATH": os.pathsep.join(map(str, path))}

    def shell(self, script: str, **variables: str) -> str:
        bash = ["bash", "-e", "-o", "pipefail", "-c", script]
        return run(*self.enter, *bash, cwd=self.folder, env=self.environment() | variables)

    def spawn(self, *command: str | Path, **options) -> subprocess.Popen:
        """A command in the background. The kernel ends it if the thread that began it dies."""
        tied = [program("setpriv", install="util-linux"), "--pdeathsig=KILL"] * (
            sys.platform == "linux"
        )
        return subprocess.Popen(
            [*self.enter, *tied, *command], cwd=self.folder, env=self.environment(), **options
        )

    def helm(self, *words: str | Path, values: dict | None = None) -> str:
        """Returns Helm's warnings too."""
        flags = ["--values", self.write_values(values)] if values else []
        return self.shell(f"helm {shlex.join(map(str, [*words, *flags]))} 2>&1")

    def upgrade(self, values: dict, *flags: str) -> str:
        return self.helm("upgrade", RELEASE, CHART, "--reuse-values", *flags, values=values)

    def write_values(self, values: dict) -> Path:
        file = self.folder / f"values-{secrets.token_hex(4)}.json"
        file.write_text(json.dumps(values))
        return file

    def pods(self, component: str) -> list[dict]:
        return self.get("pods", f"--selector=app.kubernetes.io/component={component}")["items"]

    def names(self, kinds: str) -> set[str]:
        return set(self.kubectl("get", kinds, "--output=name").split())

    def password(self) -> str:
        template = "--output=go-template={{.data.password | base64decode}}"
        return self.kubectl("get", f"secret/{RELEASE}-mosquitto", template)


@contextmanager
def namespace(cluster: Cluster, *, wait_until_gone: bool) -> Iterator[Namespace]:
    name = f"fogbroker-test-{secrets.token_hex(4)}"
    labels = {f"pod-security.kubernetes.io/{mode}": "restricted" for mode in ("enforce", "warn")}
    with tempfile.TemporaryDirectory(prefix=name, dir=cluster.kubeconfig.parent) as scratch:
        folder = Path(scratch)
        (folder / "helm").symlink_to(CHART)
        (folder / "bin").mkdir()
        (folder / "bin/helm").symlink_to(helm())
        (folder / "bin/kubectl").symlink_to(cluster.kubectl_program)
        kubeconfig = json.loads(cluster.kubeconfig.read_text())
        (context,) = kubeconfig["contexts"]
        context["context"]["namespace"] = name
        (folder / "kubeconfig").touch(0o600)
        (folder / "kubeconfig").write_text(json.dumps(kubeconfig))
        own = Namespace(folder / "kubeconfig", cluster.kubectl_program, cluster.enter)

        metadata = {"name": name, "labels": labels}
        cluster.apply({"apiVersion": "v1", "kind": "Namespace", "metadata": metadata})
        try:
            eventually(lambda: own.answers("get", "serviceaccount/default"), what="the namespace")
            yield own
        finally:
            cluster.kubectl("delete", "namespace", name, f"--wait={str(wait_until_gone).lower()}")
