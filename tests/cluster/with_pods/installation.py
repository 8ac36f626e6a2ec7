"""A release with running pods, as its operator and its gateways see it from outside the cluster."""

import json
import shlex
import subprocess
import sys
import threading
import time
from collections import Counter
from contextlib import ExitStack, suppress
from pathlib import Path

from tests.cluster.kubernetes import RELEASE
from tests.deploy import manual
from tests.servers.machine import CommandFailedError, free_port
from tests.servers.waiting import eventually

# An emulated node starts Python some twenty times more slowly than a real one.
PATIENCE_S = 900
_PATIENT_PROBE = {"timeoutSeconds": 30, "failureThreshold": 10}
_SMALL = {"resources": {"requests": {"cpu": "100m"}}}
# What a site would add to the manual's commands, for a slow node with two cores.
SITE_VALUES = {
    **_SMALL,
    "loadTest": _SMALL,
    "startupProbe": {"timeoutSeconds": 30, "failureThreshold": 450},
    "livenessProbe": _PATIENT_PROBE,
    "readinessProbe": {"timeoutSeconds": 30},
    "regionDefaults": {"lease_ttl": "3h"},
}


def soon(attempt, what):
    """The first true result of a command that may fail meanwhile, as while a pod starts."""
    failures = []

    def tried():
        try:
            if result := attempt():
                return result
        except CommandFailedError as failure:
            failures[:] = [failure]
        # Each try starts a process or two, which would otherwise take a core from the node.
        time.sleep(2)
        return None

    try:
        return eventually(tried, what=what, timeout_s=PATIENCE_S)
    except AssertionError as timed_out:
        raise timed_out from next(iter(failures), None)


class Traffic:
    def __init__(self, process, output, region, name):
        self._process, self._output, self.region, self.name = process, output, region, name

    def heard(self, kind):
        lines = self._output.read_text().split("\n")[:-1]
        return [message for message in map(json.loads, lines) if message["type"] == kind]

    def is_served(self):
        """Waits for a grant that is later than this call."""
        before = len(self.heard("granted"))
        return soon(lambda: len(self.heard("granted")) > before + 1, f"grants in {self.region}")

    def finish(self):
        """Returns once its last request has been answered."""
        self._process.stdin.close()
        assert self._process.wait(PATIENCE_S) == 0


class Installation:
    def __init__(self, space, site):
        self.space, self.site, self.port = space, site, free_port()
        self.placeholders = site.placeholders | {":1883": f":{self.port}"}
        self.traffic: list[Traffic] = []
        # Leases that a restore was meant to forget.
        self.forgotten: set[str] = set()
        self._stack = ExitStack()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._stack.close()

    def follow(self, heading):
        """Runs a section's commands."""
        return self.space.shell(manual.script(heading, self.placeholders))

    def commands(self, heading):
        return manual.commands(heading, self.placeholders)

    def apply(self, values):
        """Upgrades with a file of values, by the manual's command."""
        (self.space.folder / "values.yaml").write_text(json.dumps(values))
        self.follow("Regions")

    def connect(self):
        """Forwards a local port to Mosquitto, and again whenever its pod is replaced."""
        login = "\n".join(self.commands("A first lease")[:2])
        names = "".join(f" ${{FOGBROKER_MQTT{end}}}" for end in ("", "_USERNAME", "_PASSWORD"))
        url, username, self.password = self.space.shell(f"{login}\necho {names}").split()
        self._login = {
            "FOGBROKER_MQTT": url,
            "FOGBROKER_MQTT_USERNAME": username,
            "FOGBROKER_MQTT_PASSWORD": self.password,
        }
        stop = threading.Event()
        forwarder = threading.Thread(target=self._forward, args=[stop], daemon=True)
        forwarder.start()
        self._stack.callback(forwarder.join)
        self._stack.callback(stop.set)

    def _forward(self, stop):
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        target = (f"service/{RELEASE}-mosquitto", f"{self.port}:1883")
        while not stop.wait(1):
            with self.space.spawn("kubectl", "port-forward", *target, **quiet) as forward:
                while forward.poll() is None and not stop.wait(0.5):
                    pass
                forward.kill()

    def fogbroker(self, words, **login):
        """The JSON of a command that runs outside the cluster."""
        variables = self._login | {f"FOGBROKER_MQTT_{k.upper()}": v for k, v in login.items()}
        return json.loads(self.space.shell(f"fogbroker {words} --json", **variables))

    def lease(self, region, gateway, flags, **login):
        """A gateway's one lease, as soon as there is a VMI for it."""
        where = f"--region {region} --gateway {gateway}"

        def held():
            if not self._leases(where, **login):
                self.fogbroker(f"ask {where} {flags}", **login)
            return self._leases(where, **login)

        (grant,) = soon(held, f"a lease for {gateway}")
        return grant

    def _leases(self, where, **login):
        return self.fogbroker(f"leases {where}", **login)["leases"]

    def live_leases(self, region, gateway):
        where = f"--region {region} --gateway {gateway}"
        (leases,) = soon(lambda: [self._leases(where)], f"the leases of {gateway}")
        return [lease["lease_id"] for lease in leases]

    def in_pod(self, words):
        return self.space.kubectl("exec", f"deployment/{RELEASE}", "--", *shlex.split(words))

    def ledger(self, region):
        return json.loads(self.in_pod(f"fogbroker ledger --region {region} --json"))

    def start_traffic(self, region, **fields):
        name = f"traffic-{len(self.traffic)}"
        output = self.space.folder / f"{name}.jsonl"
        command = [sys.executable, "-P", Path(__file__).with_name("traffic.py"), str(self.port)]
        with output.open("w") as file:
            process = self.space.spawn(
                *(*command, self.password, region, name, json.dumps(fields)),
                stdin=subprocess.PIPE,
                stdout=file,
            )
        self._stack.enter_context(process)
        self._stack.callback(process.kill)
        self.traffic.append(Traffic(process, output, region, name))
        self.traffic[-1].is_served()

    def is_serving(self):
        return self.traffic[-1].is_served()

    def assert_books_agree(self):
        """Every request was answered, none has two leases, and the ledger has just these."""
        for traffic in self.traffic:
            traffic.finish()
            grants = {(each["request_id"], each["lease_id"]) for each in traffic.heard("granted")}
            grants = {grant for grant in grants if grant[1] not in self.forgotten}
            assert set(Counter(request for request, _ in grants).values()) == {1}
            rows = [row for row in self.ledger(traffic.region) if row["gateway"] == traffic.name]
            assert sorted((row["request_id"], row["lease_id"]) for row in rows) == sorted(grants)
            assert not traffic.heard("revoked")
            print(f"{traffic.region}: {len(grants)} grants, each once and in the ledger")
        print(self.in_pod("fogbroker audit"))

    def describe(self):
        """For the report of a failure."""
        logs = f"logs -l app.kubernetes.io/instance={RELEASE} --all-containers --prefix --tail=40"
        parts = []
        for words in ("get pods", "events --types=Warning", f"{logs} --ignore-errors"):
            with suppress(CommandFailedError):
                parts.append(self.space.kubectl(*words.split()))
        return "\n".join(parts)
