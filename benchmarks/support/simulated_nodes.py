"""Many nodes on one connection. The service cannot tell them from as many connections."""

import asyncio
import random
import threading
import time

from fogwire.messages import AnnouncedVmi, Delays, Up
from fogwire.protocol.codec import encode
from fogwire.protocol.topics import Address
from fogwire.transport.choose_link import link_to
from fogwire.transport.link import LinkOptions, Outgoing
from fogwire.transport.servers import Server

VMIS_A_NODE = 10
HEARTBEAT_S = 2.0
ZONES = [f"z{number}" for number in range(30)]
SERVICES = {"control": 1.0, "vision": 2.0}
"""How many times a VMI's own processing time each takes."""


class SimulatedNodes:
    def __init__(self, region: str, count: int, *, zoned: bool = False) -> None:
        self.count = count
        self._region = region
        self._zoned = zoned
        self._dice = random.Random(0)
        self._delays_ms = [
            [self._dice.uniform(0.1, 1) for _ in range(1 + VMIS_A_NODE)] for _ in range(count)
        ]

    def announcement(self, number: int, noise: float = 0.0, vmis: int = VMIS_A_NODE) -> Outgoing:
        """`noise` is the deviation of each delay's logarithm."""
        own_ms, *times_ms = (
            round(each * self._dice.lognormvariate(0, noise), 4) for each in self._delays_ms[number]
        )
        rtt_ms: Delays = own_ms
        if self._zoned:
            # The zones stand in a ring, and the node in one of them.
            steps = (abs(at - number % len(ZONES)) for at in range(len(ZONES)))
            hops = (min(each, len(ZONES) - each) for each in steps)
            rtt_ms = {
                z: round(own_ms * (1 + hop) / 8, 4) for z, hop in zip(ZONES, hops, strict=True)
            }
        listed = {
            f"v{n}": AnnouncedVmi(
                processing_ms={s: k * ms for s, k in SERVICES.items()} if self._zoned else ms,
                address=f"http://n{number}:{8000 + n}",
            )
            for n, ms in enumerate(times_ms[:vmis])
        }
        said = Up(rtt_ms=rtt_ms, vmis=listed, connection=f"c{number}")
        return Address(self._region, "status", f"n{number}"), encode(said)

    def announcements(self) -> list[Outgoing]:
        return [self.announcement(number) for number in range(self.count)]

    async def beat(self, server: Server, noise: float, stop: threading.Event) -> None:
        """Evenly spread, so that the service seldom finds two in a batch."""
        sent, began = 0, time.monotonic()
        async with link_to(server, LinkOptions()) as link:
            while not stop.is_set():
                link.publish([self.announcement(sent % self.count, noise)])
                sent += 1
                await asyncio.sleep(began + sent * HEARTBEAT_S / self.count - time.monotonic())


def publish(server: Server, messages: list[Outgoing]) -> None:
    async def send() -> None:
        async with link_to(server, LinkOptions()) as link:
            link.publish(messages)
            await link.drain()

    asyncio.run(send())


def places() -> list[bytes]:
    """The members that put a request in each zone, for each service."""
    return [f',"zone":"{z}","service":"{s}"'.encode() for z in ZONES for s in SERVICES]
