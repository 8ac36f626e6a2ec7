"""A fog node: `python node.py [SERVER]`. A real one would start and stop work on its VMIs."""

import asyncio
import contextlib
import sys

from fogwire import Holding, Node


def start(lease: Holding) -> None:
    print(f"VMI {lease.vmi} starts {lease.task!r} for {lease.gateway!r}", flush=True)


def stop(lease: Holding, reason: str) -> None:
    print(f"VMI {lease.vmi} stops: {reason}", flush=True)


async def main(server: str = "mqtt://127.0.0.1:1883") -> None:
    async with Node(server, "plant", "edge-1", on_assign=start, on_revoke=stop) as node:
        await node.wait_synced()
        print(f"{node.name} is up", flush=True)
        await node.serve_forever()


with contextlib.suppress(KeyboardInterrupt):
    asyncio.run(main(*sys.argv[1:]))
