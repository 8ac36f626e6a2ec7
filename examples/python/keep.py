"""Jobs that outlive their node: `python keep.py [SERVER [JOBS]]`. Drain the node as it runs."""

import asyncio
import sys

from fogwire import Gateway, Lease


async def send_job(number: int, lease: Lease) -> None:
    print(f"job {number} goes to {lease.node}/{lease.vmi}", flush=True)
    await asyncio.sleep(0.5)


async def main(server: str = "mqtt://127.0.0.1:1883", jobs: str = "120") -> None:
    async with (
        Gateway(server, region="plant", name="robot-7") as gateway,
        gateway.keep(deadline_ms=1) as kept,
    ):
        for number in range(1, int(jobs) + 1):
            async with kept.use() as lease:
                try:
                    await send_job(number, lease)
                except OSError:
                    kept.replace(lease)


asyncio.run(main(*sys.argv[1:]))
