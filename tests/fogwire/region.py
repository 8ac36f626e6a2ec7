"""The two things that a client is tested against: the real service, and a fake broker."""

import asyncio
import contextlib
import json
import secrets

from broker.service.service import Service
from fogwire.errors import LinkError
from fogwire.protocol.topics import ANY, Address
from fogwire.transport.choose_link import link_to
from fogwire.transport.link import LinkOptions
from fogwire.transport.reconnecting_link import server_at
from tests.servers.waiting import eventually_async

GRANTED_MS = 1
"""A deadline that gets a VMI whenever one is free."""
DECLINED_MS = 0.001


def new_region():
    return f"r{secrets.token_hex(4)}"


def address_of(request, transport):
    server = request.getfixturevalue("mosquitto" if transport == "mqtt" else "kafka")
    return server.url if transport == "mqtt" else f"kafka://{server.address}"


def write_config(folder, name, settings=""):
    """Three VMIs, and so little demand that they are never held back."""
    path = folder / f"{name}.toml"
    path.write_text(f"""
        [regions.{name}]
        policy = "steady"
        {settings}
        demand = {{ rate = "1/h", mean_hold = "50ms", deadlines_ms = [1], weights = [1] }}
        nodes.edge-1 = {{ rtt_ms = 0.1, vmis = {{ a = 0.2, b = 0.4 }} }}
        nodes.edge-2 = {{ rtt_ms = 0.1, vmis = {{ a = 0.6 }} }}
    """)
    return path


class Served:
    """The real service, in the test's own event loop."""

    def __init__(self, folder, *servers, settings="", name=None):
        self.name = name or new_region()
        self.config = write_config(folder, self.name, settings)
        self._servers = [server_at(server) for server in servers]

    async def __aenter__(self):
        self.service = Service(self.config, self._servers, str(self.config.with_suffix(".db")))
        await self.service.__aenter__()
        self._running = asyncio.create_task(self.service.run())
        await self.ready()
        return self

    async def __aexit__(self, *_):
        self.service.stop()
        try:
            await self._running
        finally:
            await self.service.__aexit__()

    async def ready(self):
        await eventually_async(lambda: not self.service.why_not_ready(), timeout_s=90)

    @property
    def totals(self):
        return self.service.regions.by_name[self.name].totals

    @property
    def state(self):
        return self.service.regions.by_name[self.name].pipeline.allocator.state

    @property
    def leases(self):
        return self.state.inventory.leases


class FakeBroker:
    """Stands where the broker would, and says only what the test tells it to."""

    def __init__(self, address):
        self.name = new_region()
        self.heard = []
        self._taken = 0
        heard = [Address(self.name, channel, ANY) for channel in ("requests", "status")]
        self._link = link_to(server_at(address), LinkOptions(subscriptions=heard))

    async def __aenter__(self):
        await self._link.__aenter__()
        self._listening = asyncio.create_task(self._listen())
        return self

    async def __aexit__(self, *_):
        self._listening.cancel()
        with contextlib.suppress(asyncio.CancelledError, LinkError):
            await self._listening
        await self._link.__aexit__()

    async def _listen(self):
        while deliveries := await self._link.receive():
            self._link.acknowledge(deliveries)
            for delivery in deliveries:
                self.hear(delivery.address.name, json.loads(delivery.payload))

    def hear(self, sender, message):
        self.heard.append(message)

    async def next(self, kind):
        """The next message of this type. Those before it are passed over."""

        def find():
            while self._taken < len(self.heard):
                self._taken += 1
                if self.heard[self._taken - 1]["type"] == kind:
                    return self.heard[self._taken - 1]
            return None

        return await eventually_async(find, what=f"a message of type {kind}")

    def say(self, channel, name, **message):
        self._link.publish([(Address(self.name, channel, name), json.dumps(message).encode())])


def grant(request_id, **changes):
    return {
        "type": "granted",
        "request_id": request_id,
        "lease_id": f"lease-{request_id}",
        "node": "edge-1",
        "vmi": "a",
        "delay_ms": 0.3,
        "meets_deadline": True,
        "price": 1.0,
        "qoe": 2.0,
        "decided_at": "2001-01-01T00:00:00Z",
    } | changes
