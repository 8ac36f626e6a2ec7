"""The Node.js example and the Node-RED flow, through the troubles of a real region."""

import asyncio
import contextlib
import json

import pytest
from aiohttp import web

from fogwire import Gateway
from fogwire.operators.tap import tap
from tests.examples.javascript import javascript_gateway
from tests.fogwire.gateways.plant import DEADLINE_MS, Plant
from tests.servers.machine import CHECKOUT, LOOPBACK, free_port
from tests.servers.mosquitto import Mosquitto
from tests.servers.node_red import NodeRed
from tests.servers.waiting import eventually_async

FLOWS = CHECKOUT / "examples/node-red/flows.json"
SETTINGS = {
    "GATEWAY": "line-1",
    "DEADLINE_MS": str(DEADLINE_MS),
    "ZONE": "hall-a",
    "SERVICE": "arm",
}


@contextlib.contextmanager
def in_javascript(server, region, folder):
    flags = f"--region {region} --name line-1 --deadline-ms {DEADLINE_MS} --every-ms 50"
    with javascript_gateway(folder, server.url, *flags.split(), "--zone=hall-a", "--service=arm"):
        yield


@contextlib.contextmanager
def in_node_red(server, region, _):
    """The flow as it is shipped, with only the settings that its user would change."""
    flows = {each["id"]: each for each in json.loads(FLOWS.read_text())}
    for setting in flows["fog-flow"]["env"]:
        setting["value"] = (SETTINGS | {"REGION": region}).get(setting["name"], setting["value"])
    flows["fog-server"]["port"] = server.port
    flows["fog-job"]["repeat"] = "0.05"
    with NodeRed(list(flows.values())) as node_red:
        try:
            yield
        finally:
            print(node_red.log()[-4000:])


class Workers:
    """Takes the jobs of every box, and notes those that came under no live, ready lease."""

    def __init__(self, plant):
        self.port, self.plant = free_port(), plant
        self.jobs, self.astray, self.silent = [], [], set()
        self.most_leases = 0

    async def box(self, name, processing_ms):
        address = f"http://{LOOPBACK}:{self.port}/{name}"
        terms = {"rtt_ms": {"hall-a": 1}, "address": address, "vmis": 2}
        return await self.plant.box(name, {"arm": processing_ms}, **terms)

    async def take(self, request):
        box = next(box for box in self.plant.boxes if f"/{box.name}" == request.path)
        lease_id = request.headers["Authorization"].removeprefix("Bearer ")
        if box.name in self.silent:
            request.transport.close()
            return web.Response()
        await asyncio.sleep(0.03)
        is_sound = box.starts_at_once and lease_id in box.leases
        (self.jobs if is_sound else self.astray).append(box.name)
        self.most_leases = max(self.most_leases, sum(len(b.leases) for b in self.plant.boxes))
        return web.Response()

    async def serving_on(self, name):
        self.jobs.clear()
        await eventually_async(lambda: self.jobs[-3:] == [name] * 3, what=f"jobs on {name}")
        await eventually_async(lambda: self.plant.nodes_leased == [name])


@pytest.mark.slow
@pytest.mark.parametrize("client", [in_javascript, in_node_red])
async def test_it_renews_repeats_and_moves(private, tmp_path, client):
    server = private(Mosquitto())
    async with Plant(server.url, tmp_path, 'lease_ttl = "4s"') as plant:
        workers = Workers(plant)
        runner = web.ServerRunner(web.Server(workers.take), shutdown_timeout=0.1)
        await runner.setup()
        plant.push_async_callback(runner.cleanup)
        await web.TCPSite(runner, LOOPBACK, workers.port).start()
        a, b, c, _ = [await workers.box(name, 10 + 5 * n) for n, name in enumerate("abcd")]
        async with Gateway(server.url, plant.region.name, "line-1") as earlier_run:
            assert await earlier_run.allocate(DEADLINE_MS, zone="hall-a", service="arm")

        # Its first messages go unanswered, and are lost with the MQTT server.
        await plant.stop()
        asked = []
        async with tap(server.url, plant.region.name, ["requests"], asked.extend):
            running = client(server, plant.region.name, tmp_path)
            await asyncio.to_thread(plant.enter_context, running)
            await eventually_async(lambda: asked)
        server.kill()
        await asyncio.to_thread(server.start)
        await plant.start()
        await workers.serving_on("a")
        assert plant.region.totals.ended == {"released": 1}

        (lease,) = plant.region.leases.values()
        await eventually_async(lambda: plant.region.leases[lease.lease_id].due_s > lease.due_s)

        b.starts_at_once = False
        a.drain()
        await eventually_async(lambda: b.assigned)
        workers.jobs.clear()
        await eventually_async(lambda: len(workers.jobs) > 3)
        b.starts_at_once = True
        b.ready(b.assigned[0].lease_id)
        await workers.serving_on("b")

        b.take({"arm": 200})
        await workers.serving_on("c")
        assert (workers.astray, workers.most_leases) == ([], 2)

        c.release(c.assigned[-1].lease_id, cause="failed")
        await workers.serving_on("d")

        # With every other node off sale, the one that failed earlier will do.
        workers.silent.add("d")
        await workers.serving_on("c")
        assert "expired" not in plant.region.totals.ended


def test_the_flow_has_only_nodes_that_come_with_node_red():
    stock = {"tab", "mqtt-broker", "mqtt in", "mqtt out", "inject", "function", "http request"}
    assert {each["type"] for each in json.loads(FLOWS.read_text())} == stock | {"debug"}
