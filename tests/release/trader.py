"""Gateways and nodes that trade until SIGTERM, and print a line of JSON for all that they hear.

It runs as a script on a release's `fogwire`, so it uses only what the first release exported.
"""

import asyncio
import json
import signal
import sys
from contextlib import AsyncExitStack

from fogwire import Gateway, Node


def say(event, **fields):
    print(json.dumps({"event": event, **fields}), flush=True)


async def hold(gateway, until):
    async with gateway.lease(1) as lease:
        assert lease, lease
        names = ("lease_id", "request_id", "node", "vmi", "price")
        say("granted", gateway=gateway.name, **{name: getattr(lease, name) for name in names})
        await until()
        answer = await gateway.renew(lease.lease_id)
        say(type(answer).__name__.lower(), lease_id=lease.lease_id)


async def main(url, region):
    stopping, held = asyncio.Event(), asyncio.Event()
    asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, stopping.set)

    def assigned(holding):
        say("assigned", lease_id=holding.lease_id)

    def to_the_end():
        held.set()
        return stopping.wait()

    async with AsyncExitStack() as stack:
        nodes = [Node(url, region, name, on_assign=assigned) for name in ("edge-1", "edge-2")]
        robot, camera = (Gateway(url, region, name, timeout_s=120) for name in ("robot", "camera"))
        for client in (*nodes, robot, camera):
            await stack.enter_async_context(client)
        for node in nodes:
            await node.wait_synced()
        async with asyncio.TaskGroup() as group:
            group.create_task(hold(robot, to_the_end))
            await held.wait()
            while not stopping.is_set():
                await hold(camera, lambda: asyncio.sleep(0.05))
        while any(node.leases for node in nodes):
            await asyncio.sleep(0.01)


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
