"""`fogbroker load` in the background while something breaks, and the reckoning afterwards."""

import csv
import json
import subprocess
import threading
from collections import defaultdict
from itertools import pairwise
from subprocess import PIPE

from tests.broker.service.raw_client import fogbroker, ledger
from tests.servers.service import FOGBROKER, environment

BUSY_REGION = """
[regions.{region}]
policy = "steady"
deadlines = "soft"
lease_ttl = "5m"

[regions.{region}.demand]
rate = "100/s"
mean_hold = "200ms"
distribution = {{ name = "expon" }}

[regions.{region}.nodes.near]
rtt_ms = 0.25
vmis = {{ a = 0.2, b = 0.3, c = 0.4, d = 0.5, e = 0.6 }}

[regions.{region}.nodes.far]
rtt_ms = 1.0
vmis = {{ a = 0.2, b = 0.3, c = 0.4, d = 0.5, e = 0.6 }}
"""


class BackgroundLoad:
    """Runs one short load after another, so the load lasts as long as the test needs it to."""

    def __init__(self, config, *flags):
        self._answers = config.with_name("answers.csv")
        self._command = [*FOGBROKER, "load", str(config), *flags, "--duration", "8s"]
        self._command += ["--settle", "120s", "--answers", str(self._answers), "--json"]
        self._thread = threading.Thread(target=self._run)
        self._turn = threading.Lock()
        self._more = True
        self._outputs, self.told = [], []

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        with self._turn:
            self._more = False
            self._process.kill()
        self._thread.join()

    def _run(self):
        while True:
            with self._turn:
                if not self._more:
                    return
                command = [*self._command, "--seed", str(len(self._outputs))]
                self._process = subprocess.Popen(
                    command, stdout=PIPE, stderr=PIPE, env=environment()
                )
            output, errors = self._process.communicate()
            # A load that begins while a server is away refuses to start, and has sent nothing.
            if output or b"Traceback" in errors:
                self._outputs.append(output or errors)
                with self._answers.open(newline="") as file:
                    self.told += csv.DictReader(file)

    def reckon(self, service):
        """Let the load end, and check the ledger against what the gateways were told."""
        self._more = False
        self._thread.join()
        summaries = [json.loads(output) for output in self._outputs]
        for summary in summaries:
            assert (summary["lost"], summary["contradictions"], summary["leased_twice"]) == (
                0,
                0,
                0,
            )
        told = [row for row in self.told if row["type"] == "granted"]
        rows = ledger(service)
        charged = {(row["gateway"], row["request_id"]): row for row in rows}
        assert len(charged) == len(rows) == len(told) > 0
        for answer in told:
            row = charged[answer["gateway"], answer["request_id"]]
            assert (row["lease_id"], row["price"]) == (answer["lease_id"], float(answer["price"]))
            assert (row["node"], row["vmi"]) == (answer["node"], answer["vmi"])
        assert {row["end_reason"] for row in rows} == {"released"}
        by_vmi = defaultdict(list)
        for row in rows:
            by_vmi[row["node"], row["vmi"]].append(row)
        for leases in by_vmi.values():
            assert all(a["ended_at"][:-1] <= b["granted_at"][:-1] for a, b in pairwise(leases))
        audit = json.loads(fogbroker("audit", "--state", service.state, "--json").stdout)
        assert audit["checked"] == sum(summary["sent"] for summary in summaries)
        return summaries
