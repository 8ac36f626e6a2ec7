"""A release's clients and agent against today's service, and today's against the release's."""

import json
import os
from signal import SIGTERM

import pytest

from tests.fogwire.region import new_region, write_config
from tests.release import agents
from tests.release.versions import TODAY, has_open_fleets, version_at
from tests.release.wire import Wire
from tests.servers.machine import run
from tests.servers.mosquitto import Mosquitto
from tests.servers.service import environment
from tests.servers.waiting import eventually

PROGRAM = """
import asyncio, sys
from fogwire import Gateway, Node

async def main(url, region):
    gateway = Gateway(url, region, "robot", timeout_s=60)
    async with Node(url, region, "edge-1") as node, gateway:
        await node.wait_synced()
        print((await gateway.quote(1)).node, (await gateway.allocate(0.001)).reason)
        async with gateway.lease(1, task={"job": 7}) as lease:
            print(type(await gateway.renew(lease.lease_id)).__name__, len(await gateway.leases()))
            node.release(lease.lease_id)
            print(await lease.wait_revoked())

asyncio.run(main(*sys.argv[1:]))
"""
PRINTED = ["edge-1", "deadline_infeasible", "Renewed", "1", "node_released"]
BLOCKING_PROGRAM = """
import sys
from fogwire import BlockingGateway

with BlockingGateway(*sys.argv[1:], "camera", timeout_s=60) as gateway:
    with gateway.lease(1, prefer="price") as lease:
        print(lease.currency, lease.price_period_s)
    print(len(gateway.leases()))
"""
SETTINGS = 'lease_ttl = "1m"'
OPEN_AND_BILLED = '\nopen_fleet = true\nbilling = { currency = "EUR", per = "1h" }'


@pytest.mark.parametrize("old", ["clients", "service"])
def test_the_release_and_today_work_together(release, old, private, tmp_path):
    released, is_open = version_at(release.name), has_open_fleets(release / "inputs")
    clients, server = (released, TODAY) if old == "clients" else (TODAY, released)
    mosquitto, region = private(Mosquitto()), new_region()
    config = write_config(
        tmp_path, region, SETTINGS + OPEN_AND_BILLED * (is_open or server is TODAY)
    )
    service = private(server.service(config, mqtt=mosquitto.url))

    def printed(program):
        return run(*clients.python, "-c", program, mosquitto.url, region, env=environment()).split()

    assert printed(PROGRAM) == PRINTED
    if is_open:
        assert printed(BLOCKING_PROGRAM) == ["EUR", "3600.0", "0"]
        with agents.Agent(clients, mosquitto.url, region, tmp_path) as agent:
            agent.wait_on_sale(service, region)
            work_on(agent, private(Wire(mosquitto)), region)
            drain = ("drain", agents.NODE, "--wait", "--region", region, "--mqtt", mosquitto.url)
            assert json.loads(clients.spawn(*drain, "--json"))["cordoned"] is True


def work_on(agent, wire, region):
    """One lease that its gateway ends, and one that its worker does."""

    def start(request_id):
        request = {"request_id": request_id, "deadline_ms": 1, "task": {"job": 7}}
        granted = wire.ask(region, "robot", request)
        assert (granted["node"], granted["address"]) == (agents.NODE, agents.ADDRESS)
        [(pid, *given)] = eventually(lambda: agent.workers(granted["lease_id"]), what="a worker")
        assert given == [agents.VMI, "robot", 1, {"job": 7}]
        return granted["lease_id"], pid

    lease_id, pid = start("first")
    wire.ask(region, "robot", {"type": "release", "request_id": "done", "lease_id": lease_id})
    eventually(lambda: not agents.is_running(pid), what="the worker's end")

    lease_id, pid = start("second")
    os.kill(pid, SIGTERM)
    revoked = wire.wait_for(f"fog/{region}/decisions/robot", type="revoked", lease_id=lease_id)
    assert revoked["reason"] == "node_released"
