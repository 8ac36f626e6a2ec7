"""A small broker that is right in everything but the one fault that it is given."""

import asyncio
import contextlib
from collections import Counter

from aiohttp import web

from tests.fogwire.region import FakeBroker, grant
from tests.servers.machine import LOOPBACK, free_port

VICTIM = "3"
"""The request that a fault falls on, where it falls on one."""


class FaultyBroker(FakeBroker):
    def __init__(self, address, fault=None):
        super().__init__(address)
        self.fault = fault
        self.grants = {}
        self.live = {}
        self.asked = Counter()
        self.revenue = 0.0
        self.born = 1
        self._seq = 0

    def hear(self, sender, message):
        super().hear(sender, message)
        kind, request_id = message["type"], message.get("request_id")
        if kind == "quote":
            self._decline(sender, request_id)
        elif kind == "allocate" and self.fault == "slow":
            self.asked[request_id] += 1
            wait_s = 0.15 * self.asked.total()
            asyncio.get_running_loop().call_later(wait_s, self._decline, sender, request_id)
        elif kind == "allocate":
            self.asked[request_id] += 1
            self._allocate(sender, request_id, self.fault if request_id == VICTIM else None)
        elif kind == "release" and self.fault != "keeps_leases":
            self._end(message["lease_id"], "released")
            self.say("decisions", sender, type="released", lease_id=message["lease_id"])
        elif kind == "cancel":
            self._end(f"lease-{request_id}", "released")
            self.say("decisions", sender, type="cancelled", request_id=request_id)

    def _allocate(self, gateway, request_id, fault):
        first = self.asked[request_id] == 1
        if fault == "overloaded" or (fault == "overloaded_once" and first):
            self._decline(gateway, request_id, "overloaded")
            return
        if fault == "error":
            refusal = {"type": "error", "code": "invalid_message", "message": "no"}
            self.say("decisions", gateway, request_id=request_id, **refusal)
            return
        granted = self.grants.get(request_id) or self._grant(gateway, request_id, fault)
        if fault in ("expires_unheard", "expires_quietly") and granted["lease_id"] in self.live:
            self._end(granted["lease_id"], "expired")
        if fault == "silent" or (fault in ("silent_once", "expires_unheard") and first):
            return
        if fault != "expires_unheard":
            self.say("decisions", gateway, **granted)
        if fault in ("expires_unheard", "expires_quietly"):
            self.say("decisions", gateway, **granted | {"type": "revoked", "reason": "expired"})
        if fault == "repeats":
            self.say("decisions", gateway, **granted)
        elif fault == "changes_its_mind":
            self._decline(gateway, request_id)
        elif fault == "changes_the_price":
            self.say("decisions", gateway, **granted | {"price": 2.0})
        elif fault == "grants_again":
            self.say("decisions", gateway, **self._grant(gateway, request_id, None, "-again"))
        elif fault == "restarts":
            self.born += 1
            self.revenue = 0.0

    def _grant(self, gateway, request_id, fault, suffix=""):
        taken = set(self.live.values())
        vmi = next(name for n in range(len(taken) + 1) if (name := f"v{n}") not in taken)
        vmi = "v0" if fault == "leases_twice" else vmi
        lease_id = f"lease-{request_id}{suffix}"
        granted = self.grants[request_id] = grant(request_id, lease_id=lease_id, vmi=vmi)
        self.live[lease_id] = vmi
        self.revenue += 2.0 if fault == "miscounts" else 1.0
        if fault != "forgets_the_node":
            asked = {"gateway": gateway, "request_id": request_id, "deadline_ms": 1}
            self._tell_node(type="assign", lease_id=lease_id, vmi=vmi, **asked)
        return granted

    def _end(self, lease_id, reason):
        if vmi := self.live.pop(lease_id, None):
            self._tell_node(type="revoke", lease_id=lease_id, vmi=vmi, reason=reason)

    def _decline(self, gateway, request_id, reason="no_capacity"):
        self.say("decisions", gateway, type="declined", request_id=request_id, reason=reason)

    def _tell_node(self, **order):
        self._seq += 1
        self.say("nodes", "edge-1", seq=self._seq, **order)

    @contextlib.asynccontextmanager
    async def metrics(self):
        async def page(_):
            return web.Response(
                text=f'fogbroker_revenue_total{{region="{self.name}"}} {self.revenue}\n'
                'fogbroker_revenue_total{region="another"} 1e6\n'
                f"process_start_time_seconds {self.born}\n"
            )

        application, port = web.Application(), free_port()
        application.router.add_get("/metrics", page)
        runner = web.AppRunner(application)
        await runner.setup()
        await web.TCPSite(runner, LOOPBACK, port).start()
        try:
            yield f"http://{LOOPBACK}:{port}/metrics"
        finally:
            await runner.cleanup()
