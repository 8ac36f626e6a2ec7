"""A version's `fognode`: what it accepts, and one that runs."""

import json
import os
import re
from signal import SIGTERM

from tests.servers.machine import run
from tests.servers.running import Process
from tests.servers.service import environment
from tests.servers.waiting import eventually

NODE, VMI, ADDRESS = "box", "fastest", "http://box:8001"

_WORKER = (
    'echo "$FOG_LEASE_ID $$ $FOG_VMI $FOG_GATEWAY $FOG_DEADLINE_MS $(cat)" >> workers.log; '
    "exec sleep 300"
)


def surface(version, inputs):
    """Its flags and variables, and the values that `--check` finds in each file."""

    def words(pattern, *arguments, **variables):
        printed = run(*version.agent, *arguments, env=environment(variables))
        return {"(includes)": sorted(set(re.findall(pattern, printed)))}

    # The sentences around these may change.
    values = r"http://[^\s,]+\w|(?<= )0\.\d+|\b(?:plant|yard|edge-\d|9000|sleep)\b"
    every_key, shortest = inputs / "node-every-key.toml", inputs / "node-shortest.toml"
    return {
        "flags and variables": words(r"--[a-z-]+|FOG[A-Z_]+", "--help", COLUMNS="500"),
        every_key.name: words(values, every_key, "--check", FOGNODE_HOST="host-1"),
        shortest.name: words(values, shortest, "--check", FOGNODE_NAME="edge-2"),
    }


def is_running(pid):
    try:
        os.kill(pid, 0)
    except ProcessLookupError:
        return False
    return True


class Agent:
    """Started by `with`. It announces one VMI, and its workers note what they were given."""

    def __init__(self, version, mqtt, region, folder):
        self._folder = folder
        self._command = (*version.agent, str(folder / "node.toml"), "--mqtt", mqtt)
        (folder / "workers.log").touch()
        (folder / "node.toml").write_text(f"""
            region = "{region}"
            name = "{NODE}"
            rtt_ms = 0.05
            run = {json.dumps(["sh", "-c", _WORKER])}
            vmis.{VMI} = {{ processing_ms = 0.05, address = "{ADDRESS}" }}
        """)

    def __enter__(self):
        log = self._folder / "agent.log"
        self._process = Process(self._command, log, cwd=self._folder, env=environment())
        return self

    def __exit__(self, failure, *_):
        status = self._process.end(SIGTERM, 1 if failure else 30)
        print(f"The agent's log:\n{(self._folder / 'agent.log').read_text()}")
        assert failure or status == 0

    def wait_on_sale(self, service, region):
        def on_sale():
            nodes = service.status()["regions"][region]["nodes"]
            return any(node["name"] == NODE and node["free"] for node in nodes)

        eventually(on_sale, what="the agent's VMI")

    def workers(self, lease_id):
        """Each that was started for it: its pid, VMI, gateway, deadline and task."""
        lines = (self._folder / "workers.log").read_text().split("\n")[:-1]
        return [
            (int(pid), vmi, gateway, float(deadline_ms), json.loads(task))
            for its, pid, vmi, gateway, deadline_ms, task in (x.split(" ", 5) for x in lines)
            if its == lease_id
        ]
