"""The released clients against today's service, and today's clients against the released one."""

import sys

from tests.fogwire.region import write_config
from tests.release import released
from tests.servers.machine import run
from tests.servers.service import environment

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
SETTINGS = 'lease_ttl = "1m"'


def test_the_released_clients_work_with_todays_service(serve, mosquitto, tmp_path):
    settings = f'{SETTINGS}\nopen_fleet = true\nbilling = {{ currency = "EUR", per = "1h" }}'
    serve(write_config(tmp_path, "old-clients", settings), mqtt=mosquitto.url)
    command = (*released.python(), "-c", PROGRAM, mosquitto.url, "old-clients")
    assert run(*command, env=environment()).split() == PRINTED


def test_todays_clients_work_with_the_released_service(mosquitto, tmp_path):
    with released.service(write_config(tmp_path, "old-service", SETTINGS), mqtt=mosquitto.url):
        command = (sys.executable, "-c", PROGRAM, mosquitto.url, "old-service")
        assert run(*command, env=environment()).split() == PRINTED
