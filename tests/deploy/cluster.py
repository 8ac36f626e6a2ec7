"""Runs the chart's pods on this machine, as a kubelet would, short of their isolation.

Commands, variables, files and probes are those of the manifests. Only places change: each port
and Service becomes a loopback port and, outside an image, each mount becomes a folder.
"""

import base64
import itertools
import os
import re
import shutil
import subprocess
import sys
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path
from signal import SIGTERM

from tests.deploy.chart import containers, of_kind, one, pods, selected
from tests.deploy.gateway import ask
from tests.servers.machine import LOOPBACK, accepts, free_port, program
from tests.servers.running import Process
from tests.servers.service import READY_TIMEOUT_S, http_get
from tests.servers.waiting import eventually


@contextmanager
def cluster(manifests, *, secrets=None, image=None):
    """`secrets` are those that the values name. With an `image`, fogbroker's pods run in it."""
    with ExitStack() as stack:
        directory = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="fogbroker-pods-")))
        directory.chmod(0o755)
        yield Cluster(manifests, secrets or {}, image, directory, stack)


class Cluster:
    def __init__(self, manifests, secrets, image, directory, stack):
        self._manifests = manifests
        self._image = image
        self._directory = directory
        self._stack = stack
        self._numbers = itertools.count()
        self._config_volumes = []
        self._secrets = secrets | {
            secret["metadata"]["name"]: {
                key: base64.b64decode(value).decode() for key, value in secret["data"].items()
            }
            for secret in of_kind(manifests, "Secret")
        }
        self.ports = {}
        self._addresses = {"[::]": LOOPBACK, "0.0.0.0": LOOPBACK}
        for service in of_kind(manifests, "Service"):
            (pod,) = selected(service["spec"]["selector"], pods(manifests))
            (served,), (port,) = service["spec"]["ports"], containers(pod)[0]["ports"]
            local = self.ports[port["name"]] = free_port()
            self._addresses[str(port["containerPort"])] = str(local)
            self._addresses[f"listener {port['containerPort']}"] = f"listener {local} {LOOPBACK}"
            self._addresses[f"{service['metadata']['name']}:{served['port']}"] = (
                f"{LOOPBACK}:{local}"
            )

    def deploy(self, component):
        """Starts a component's pod, and returns its process once it passes its probes."""
        kind = "DaemonSet" if component == "fognode" else "Deployment"
        pod = one(self._manifests, kind, component)["spec"]["template"]
        (container,) = containers(pod)
        process, log = self._start(pod, container)
        for name in (key for key in container if key.endswith("Probe")):

            def passes(probe=container[name]):
                assert process.alive(), log.read_text()
                if "tcpSocket" in probe:
                    return accepts(self.ports[probe["tcpSocket"]["port"]])
                address = f"{LOOPBACK}:{self.ports[probe['httpGet']['port']]}"
                url = f"http://{address}{probe['httpGet']['path']}"
                return 200 <= http_get(url, probe["timeoutSeconds"])[0] < 400

            eventually(passes, timeout_s=READY_TIMEOUT_S, what=f"the {name} of {component}")
        return process

    def complete(self, pod):
        """Runs a pod's containers in turn, each to success, and returns the last one's log."""
        for container in containers(pod):
            process, log = self._start(pod, container)
            assert process.wait(READY_TIMEOUT_S) == 0, log.read_text()
        return log.read_text()

    async def ask(self, **request):
        """The example region's answer, through the chart's Mosquitto."""
        name = one(self._manifests, "Secret", "mosquitto")["metadata"]["name"]
        login = {"username": "fogbroker", "password": self._secrets[name]["password"]}
        return await ask(self.ports["mqtt"], "example", request, **login)

    def upgrade(self, manifests):
        """Brings new ConfigMaps to the running pods."""
        self._manifests = manifests
        for folder, volume, relocate in self._config_volumes:
            self._project(folder, self._files(volume, relocate))

    def execute(self, script, stdin=b""):
        """As `kubectl exec` of a shell script in the broker's pod. Returns its standard output."""
        pod = one(self._manifests, "Deployment")["spec"]["template"]
        shell = containers(pod)[0] | {"command": ["sh", "-c", script], "args": []}
        command, options = self._prepare(pod, shell)
        return subprocess.check_output(command, input=stdin, **options)

    def _start(self, pod, container):
        command, options = self._prepare(pod, container)
        log = options["cwd"] / "log"
        process = Process(command, log, **options)
        self._stack.callback(process.end, SIGTERM, 30)
        return process, log

    def _prepare(self, pod, container):
        mosquitto = container["name"] == "mosquitto"
        image = None if mosquitto else self._image
        home = self._directory / f"container-{next(self._numbers)}"
        home.mkdir()
        volumes = {volume["name"]: volume for volume in pod["spec"]["volumes"]}
        mounts = {m["mountPath"]: volumes[m["name"]] for m in container.get("volumeMounts", [])}
        folders = {path: self._folder(home, volume) for path, volume in mounts.items()}
        relocate = _replacer(self._addresses | ({} if image else folders))
        for path, volume in mounts.items():
            self._fill(folders[path], volume, relocate)

        env = {each["name"]: self._value(each, relocate) for each in container.get("env", [])}
        entry_point = image.entry_point if image else ["fogbroker"]
        words = container.get("command", entry_point) + container.get("args", [])
        command = [relocate(word) for word in words]
        if image:
            command, env = image.command(command, env=env, mounts=folders), None
        else:
            found = program("mosquitto", install="the package mosquitto") if mosquitto else None
            folder = Path(found or sys.executable).parent
            env |= {"PATH": f"{folder}:{os.environ['PATH']}", "OMP_NUM_THREADS": "1"}
        # Started as root, Mosquitto would switch to a user of its own.
        user = "nobody" if mosquitto and os.getuid() == 0 else None
        return command, {"cwd": home, "env": env, "user": user}

    def _folder(self, home, volume):
        if claim := volume.get("persistentVolumeClaim"):
            self._named("PersistentVolumeClaim", claim["claimName"])
            return self._directory / claim["claimName"]
        return home / volume["name"]

    def _fill(self, folder, volume, relocate):
        folder.mkdir(exist_ok=True)
        if "emptyDir" in volume or "persistentVolumeClaim" in volume:
            folder.chmod(0o777)
            return
        self._project(folder, self._files(volume, relocate))
        if "configMap" in volume:
            self._config_volumes.append((folder, volume, relocate))

    def _files(self, volume, relocate):
        if "configMap" in volume:
            data = self._named("ConfigMap", volume["configMap"]["name"])["data"]
            return {name: relocate(text) for name, text in data.items()}
        if "secret" in volume and "items" not in volume["secret"]:
            return self._secrets[volume["secret"]["secretName"]]
        sources = volume["projected"]["sources"] if "projected" in volume else [volume]
        return {
            item["path"]: self._secrets[secret.get("name") or secret["secretName"]][item["key"]]
            for secret in (source["secret"] for source in sources)
            for item in secret["items"]
        }

    def _project(self, folder, files):
        """Swaps all the files at once through a link, as a kubelet does."""
        version, link = folder / f"..{next(self._numbers)}", folder / "..data"
        version.mkdir()
        for name, text in files.items():
            (version / name).write_text(text)
            if not (folder / name).is_symlink():
                (folder / name).symlink_to(f"..data/{name}")
        old = link.resolve() if link.exists() else None
        (folder / "..new").symlink_to(version.name)
        (folder / "..new").replace(link)
        if old:
            shutil.rmtree(old)

    def _value(self, variable, relocate):
        if "value" in variable:
            return relocate(variable["value"])
        if field := variable["valueFrom"].get("fieldRef"):
            fields = {"spec.nodeName": "worker-1.internal", "status.podIP": LOOPBACK}
            return fields[field["fieldPath"]]
        reference = variable["valueFrom"]["secretKeyRef"]
        return self._secrets[reference["name"]][reference["key"]]

    def _named(self, kind, name):
        (found,) = [m for m in of_kind(self._manifests, kind) if m["metadata"]["name"] == name]
        return found


def _replacer(places):
    names = "|".join(map(re.escape, sorted(places, key=len, reverse=True)))
    pattern = re.compile(rf"(?<![\w.-])(?:{names})(?![\w.-])")
    return lambda text: pattern.sub(lambda match: str(places[match[0]]), text)
