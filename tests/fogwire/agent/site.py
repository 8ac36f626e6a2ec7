"""Real `fognode` processes and real workers, under the real service."""

import contextlib
import json
import sys
from pathlib import Path
from signal import SIGKILL

from fogwire import Gateway
from fogwire.operators.tap import tap
from tests.fogwire.region import GRANTED_MS, Served
from tests.servers.running import Process
from tests.servers.service import environment
from tests.servers.waiting import eventually_async

WORKER = """
import json, os, signal, subprocess, sys, time
task = json.load(sys.stdin)
if task == "stubborn":
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
if task == "bad":
    sys.exit(3)
child = subprocess.Popen(["sleep", "120"], start_new_session=task == "daemon")
facts = {"pids": [os.getpid(), child.pid], "task": task, "env": dict(os.environ), "argv": sys.argv}
with open("started.jsonl", "a") as file:
    print(json.dumps(facts), file=file)
time.sleep(0 if task == "brief" else 120)
"""
RUN = f'run = ["{sys.executable}", "-S", "worker.py"]\nstop_grace_s = 0.3'
VMI = '[vmis.only]\nprocessing_ms = 0.01\naddress = "http://new:1"'


def alive(pid):
    with contextlib.suppress(OSError):
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] != "Z"
    return False


async def ends(worker):
    await eventually_async(lambda: not any(map(alive, worker["pids"])), what="the worker's end")


def children(pid):
    return set(map(int, Path(f"/proc/{pid}/task/{pid}/children").read_text().split()))


class Site:
    """A region, a gateway, and the agents of a node that is faster than the configured ones."""

    def __init__(self, folder, address, region, gateway):
        self.folder, self.address, self.region, self.gateway = folder, address, region, gateway
        self.agents, self._decisions = [], []
        (folder / "worker.py").write_text(WORKER)

    def launch(self, settings=f"{RUN}\n{VMI}", address=None, log=None, **variables):
        path = self.folder / "node.toml"
        path.write_text(f'region = "{self.region.name}"\nname = "new"\n{settings}')
        flag = "--kafka" if self.address.startswith("kafka") else "--mqtt"
        command = [sys.executable, "-m", "fogwire.agent", str(path), flag, address or self.address]
        log = log or self.folder / "agent.log"
        self.agents.append(
            Process(command, log, cwd=self.folder.parent, env=environment(variables))
        )
        return self.agents[-1]

    async def start(self, *settings, **variables):
        agent = self.launch(*settings, **variables)
        await self.sells("new")
        return agent

    async def sells(self, node):
        async def quoted():
            return getattr(await self.gateway.quote(GRANTED_MS), "node", None) == node

        await eventually_async(quoted, what=f"a quote on {node}")

    def workers(self):
        path = self.folder / "started.jsonl"
        lines = path.read_text().split("\n")[:-1] if path.exists() else []
        return [json.loads(line) for line in lines]

    async def worker(self, index=0):
        return (await eventually_async(lambda: self.workers()[index:], what="a worker"))[0]

    def hear(self, deliveries):
        self._decisions += [json.loads(each.payload) for each in deliveries]

    def told(self, kind, grant):
        """The messages of this type that a lease's holder has been sent."""
        wanted = kind, grant.lease_id
        return [each for each in self._decisions if (each["type"], each.get("lease_id")) == wanted]

    async def tells(self, kind, grant):
        return (await eventually_async(lambda: self.told(kind, grant), what=kind))[0]

    @property
    def record(self):
        return self.region.state.nodes["new"]

    def faults(self):
        return {vmi: fault.detail for vmi, fault in self.record.fault_by_vmi.items()}

    def log(self):
        return (self.folder / "agent.log").read_text()


@contextlib.asynccontextmanager
async def site_at(address, folder, *, learns=False):
    served = Served(folder, address, settings="open_fleet = true")
    if learns:
        served.config.write_text(f'[regions.{served.name}]\nopen_fleet = true\nobjective = "qoe"')
    async with (
        served as region,
        Gateway(address, region.name, "robot", timeout_s=60) as gateway,
    ):
        site = Site(folder, address, region, gateway)
        try:
            async with tap(address, region.name, ["decisions"], site.hear):
                yield site
        finally:
            for agent in site.agents:
                agent.end(SIGKILL, 30)
            print(site.log())
