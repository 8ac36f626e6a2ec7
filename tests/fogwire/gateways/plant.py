"""The real service with an open fleet, whose nodes the test starts, slows and stops."""

import contextlib

from fogwire import Gateway, Node
from tests.fogwire.region import Served
from tests.servers.waiting import eventually_async

DEADLINE_MS = 80
PATIENT_S = 60


class Box(Node):
    """Its workers are ready at once, unless `starts_at_once` is turned off."""

    def __init__(self, url, region, name, rtt_ms, processing_ms, vmis, address):
        super().__init__(
            url, region, name, on_assign=self._start, reports_ready=True, heartbeat_s=60
        )
        self.starts_at_once = True
        self.assigned = []
        self._count, self._address = vmis, address
        self.announce(rtt_ms=rtt_ms)
        self.take(processing_ms)

    def take(self, processing_ms):
        vmi = {"processing_ms": processing_ms, "address": self._address}
        self.announce(vmis={f"v{n}": vmi for n in range(self._count)})

    def _start(self, holding):
        self.assigned.append(holding)
        if self.starts_at_once:
            self.ready(holding.lease_id)


class Plant(contextlib.AsyncExitStack):
    def __init__(self, url, folder, settings=""):
        super().__init__()
        self.url = url
        self.region = Served(folder, url)
        self.region.config.write_text(
            f'[regions.{self.region.name}]\nopen_fleet = true\nobjective = "qoe"\n{settings}'
        )
        self.boxes = []

    async def __aenter__(self):
        self._serving = await self.enter_async_context(contextlib.AsyncExitStack())
        await self.start()
        gateway = Gateway(self.url, self.region.name, "robot", timeout_s=PATIENT_S)
        self.gateway = await self.enter_async_context(gateway)
        return self

    async def start(self):
        await self._serving.enter_async_context(self.region)

    async def stop(self):
        await self._serving.aclose()

    async def box(self, name, processing_ms, *, rtt_ms=1, vmis=1, address=None):
        """Return once its VMIs are on sale."""
        box = Box(self.url, self.region.name, name, rtt_ms, processing_ms, vmis, address)
        self.boxes.append(await self.enter_async_context(box))
        await eventually_async(lambda: name in self.region.state.inventory.fleet)
        return box

    @property
    def nodes_leased(self):
        return sorted(lease.node for lease in self.region.leases.values())

    @property
    def grants(self):
        return sum(len(box.assigned) for box in self.boxes)

    async def round_trip(self):
        """Whatever the gateway has sent so far has been decided, and the answers heard."""
        for _ in range(3):
            await self.gateway.leases()
