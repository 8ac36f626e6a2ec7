"""Real `fognode` processes and real workers, under the real service."""

import asyncio
import contextlib
import json
import os
import sys
from pathlib import Path
from signal import SIGKILL, SIGTERM

import pytest
from aiohttp import web

from fogwire import Gateway
from tests.fogwire.region import GRANTED_MS, Served, address_of
from tests.servers.mosquitto import Mosquitto
from tests.servers.running import Process
from tests.servers.service import environment
from tests.servers.waiting import eventually_async

WORKER = """
import json, os, signal, subprocess, sys, time
task = json.load(sys.stdin)
if task == "stubborn":
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
child = subprocess.Popen(["sleep", "120"])
facts = {"pids": [os.getpid(), child.pid], "task": task, "env": dict(os.environ)}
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


class Site:
    """A region, a gateway, and the agents of a node that is faster than the configured ones."""

    def __init__(self, folder, address, region, gateway):
        self.folder, self.address, self.region, self.gateway = folder, address, region, gateway
        self.agents = []
        (folder / "worker.py").write_text(WORKER)

    def launch(self, settings=f"{RUN}\n{VMI}", **variables):
        path = self.folder / "node.toml"
        path.write_text(f'region = "{self.region.name}"\nname = "new"\n{settings}')
        flag = "--kafka" if self.address.startswith("kafka") else "--mqtt"
        command = [sys.executable, "-m", "fogwire.agent", str(path), flag, self.address]
        log = self.folder / "agent.log"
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

    def log(self):
        return (self.folder / "agent.log").read_text()


@contextlib.asynccontextmanager
async def site_at(address, folder):
    async with (
        Served(folder, address, settings="open_fleet = true") as region,
        Gateway(address, region.name, "robot", timeout_s=60) as gateway,
    ):
        site = Site(folder, address, region, gateway)
        try:
            yield site
        finally:
            for agent in site.agents:
                agent.end(SIGKILL, 30)
            print(site.log())


@pytest.fixture
async def site(mosquitto, tmp_path):
    async with site_at(mosquitto.url, tmp_path) as site:
        yield site


@pytest.mark.parametrize("transport", ["mqtt", "kafka"])
async def test_a_worker_gets_its_lease_and_no_password(transport, request, tmp_path):
    async with site_at(address_of(request, transport), tmp_path) as site:
        other = "KAFKA" if transport == "mqtt" else "MQTT"
        await site.start(**{f"FOGBROKER_{other}_PASSWORD": "hunter2", "OWN": "kept"})
        task = {"text": "$(touch x); é"}
        async with site.gateway.lease(GRANTED_MS, task=task) as lease:
            worker = await site.worker()
        await ends(worker)
    assert worker["task"] == task
    assert {name: value for name, value in worker["env"].items() if "FOG" in name} == {
        "FOG_LEASE_ID": lease.lease_id,
        "FOG_VMI": "only",
        "FOG_GATEWAY": "robot",
        "FOG_DEADLINE_MS": "1.0",
        "FOG_SERVICE": "",
        "FOG_ZONE": "",
        "FOG_ADDRESS": "http://new:1",
    }
    assert worker["env"]["OWN"] == "kept"
    assert lease.lease_id not in site.log()


async def test_a_worker_that_exits_releases_its_lease_and_leaves_no_child(site):
    await site.start()
    async with site.gateway.lease(GRANTED_MS, task="brief") as lease:
        assert await lease.wait_revoked() == "node_released"
    await ends(await site.worker())


async def test_a_stubborn_worker_is_killed_before_the_next_starts_on_its_vmi(site):
    await site.start()
    async with site.gateway.lease(GRANTED_MS, task="stubborn"):
        first = await site.worker()
    async with site.gateway.lease(GRANTED_MS):
        await site.worker(1)
        assert not any(map(alive, first["pids"]))


async def test_workers_die_with_a_killed_agent_and_the_next_agent_starts_one(site):
    agent = await site.start()
    async with site.gateway.lease(GRANTED_MS, task="stubborn") as lease:
        first = await site.worker()
        # Even the process that guards them is replaced.
        children = Path(f"/proc/{agent.pid}/task/{agent.pid}/children")
        (guard,) = set(map(int, children.read_text().split())) - set(first["pids"])
        os.kill(guard, SIGKILL)
        await eventually_async(lambda: len(set(children.read_text().split()) - {str(guard)}) == 2)
        agent.end(SIGKILL, 30)
        site.launch()
        second = await site.worker(1)
        assert not any(map(alive, first["pids"]))
        assert second["env"]["FOG_LEASE_ID"] == lease.lease_id
    await ends(second)
    assert len(site.workers()) == 2


@pytest.mark.soak
async def test_a_second_agent_for_the_same_node_refuses_to_run(site):
    await site.start()
    assert await asyncio.to_thread(site.launch().wait, 60) == 2
    assert "another fognode here already runs" in site.log()


async def test_sigterm_drains_the_node_and_a_sync_starts_no_second_worker(site):
    agent = await site.start(f"{RUN}\n{VMI}\n[vmis.spare]\nprocessing_ms = 0.02")
    async with site.gateway.lease(GRANTED_MS):
        worker = await site.worker()
        agent.signal(SIGTERM)
        await site.sells("edge-1")
        assert agent.alive()
        assert all(map(alive, worker["pids"]))
    assert await asyncio.to_thread(agent.wait, 30) == 0
    assert len(site.workers()) == 1
    assert not any(map(alive, worker["pids"]))
    await eventually_async(lambda: site.region.state.nodes["new"].state == "down")


@pytest.mark.parametrize("settings", ["", "drain_timeout_s = 0.1"])
async def test_a_second_signal_or_the_timeout_ends_a_drain(site, settings):
    agent = await site.start(f"{settings}\n{RUN}\n{VMI}")
    async with site.gateway.lease(GRANTED_MS) as lease:
        worker = await site.worker()
        agent.signal(SIGTERM)
        if not settings:
            await eventually_async(lambda: "draining" in site.log())
            agent.signal(SIGTERM)
        assert await lease.wait_revoked() == "node_released"
    assert await asyncio.to_thread(agent.wait, 30) == 0
    await ends(worker)


async def test_an_agent_that_is_offline_too_long_stops_its_workers(private, tmp_path):
    server = private(Mosquitto())
    async with site_at(server.url, tmp_path) as site:
        await site.start(f"offline_timeout_s = 0.1\n{RUN}\n{VMI}")
        await site.gateway.allocate(GRANTED_MS)
        worker = await site.worker()
        server.kill()
        await ends(worker)
        await asyncio.to_thread(server.start)
        await eventually_async(lambda: not site.region.leases)
        assert len(site.workers()) == 1


async def test_a_vmi_is_announced_as_its_probe_finds_it(site):
    status, pause_s = 200, 0.0

    async def sample(_):
        await asyncio.sleep(pause_s)
        return web.Response(status=status)

    def measured_ms():
        return site.region.state.plan_inputs.fleet.measured_ms("new")

    runner = web.ServerRunner(web.Server(sample))
    await runner.setup()
    try:
        await web.TCPSite(runner, "127.0.0.1", 0).start()
        at = f"127.0.0.1:{runner.addresses[0][1]}"
        site.launch(f'rtt_to = "{at}"\nmeasure_every_s = 0.02\nvmis.a.probe = "http://{at}/"')
        await eventually_async(lambda: "a" in measured_ms())
        pause_s = 0.2
        await eventually_async(lambda: measured_ms().get("a", 0) > 200)
        status, pause_s = 500, 0.0
        await eventually_async(lambda: not measured_ms())
        status = 200
        await eventually_async(lambda: "a" in measured_ms())
    finally:
        await runner.cleanup()
