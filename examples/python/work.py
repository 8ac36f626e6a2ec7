"""Work that gives way if its VMI is taken: `python work.py [SERVER]`."""

import asyncio
import sys

from fogwire import Gateway, Lease


async def inspect_welds(lease: Lease) -> None:
    print(f"sending frames to {lease.node}/{lease.vmi}")
    await asyncio.sleep(1)


async def main(server: str = "mqtt://127.0.0.1:1883") -> None:
    async with (
        Gateway(server, region="plant", name="camera-2") as gateway,
        gateway.lease(deadline_ms=1, task={"model": "welds"}, max_price=5) as lease,
    ):
        if not lease:
            print(f"declined ({lease.reason}), so working locally")
            return
        work = asyncio.create_task(inspect_welds(lease))
        revoked = asyncio.create_task(lease.wait_revoked())
        await asyncio.wait([work, revoked], return_when=asyncio.FIRST_COMPLETED)
        work.cancel()
        revoked.cancel()
        print(f"revoked: {lease.revoked}" if lease.revoked else "done")


asyncio.run(main(*sys.argv[1:]))
