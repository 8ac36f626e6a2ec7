"""Real gateways and nodes that trade without a pause, and remember all that they hear."""

import asyncio
import json
import random
from collections import defaultdict
from contextlib import AsyncExitStack, suppress
from datetime import datetime
from itertools import pairwise

from fogwire import Gateway, Node
from tests.broker.service.raw_client import fogbroker
from tests.servers.waiting import eventually_async

NODES = ("near", "far")
REGION = """
[regions.{region}]
policy = "steady"
deadlines = "soft"
lease_ttl = "12s"
node_grace = "5m"
{more}
[regions.{region}.demand]
rate = "60/s"
mean_hold = "400ms"
distribution = {{ name = "expon" }}
{learn}
"""
VMIS = {f"v{number}": 0.2 + number / 20 for number in range(16)}

_BRIEF_HOLDERS, _LONG_HOLDERS = 30, 4
_LONG_HOLD_S = (15, 40)
"""Longer than the time to live, so these leases last only if their renewals are honoured."""


def configuration(region, *, announced):
    """`announced` has the nodes announce their VMIs, and the region learn its demand."""
    more, learn = ("open_fleet = true", "learn = true") if announced else ("", "")
    text = REGION.format(region=region, more=more, learn=learn)
    vmis = ", ".join(f"{name} = {ms}" for name, ms in VMIS.items())
    for node in () if announced else NODES:
        text += f"[regions.{region}.nodes.{node}]\nrtt_ms = 0.25\nvmis = {{ {vmis} }}\n"
    return text


class Market:
    """Use it in `async with`. On leaving, every holder finishes and releases."""

    def __init__(self, address, region, *, announced=False):
        self.answers = 0
        self.long_holds = 0
        self.granted = {}
        self.assigned = {}
        self.faults = []
        self._address, self._region = address, region
        self._announcing = {"rtt_ms": 0.25, "vmis": VMIS} if announced else {}
        self._occupied = {}
        self._closing = asyncio.Event()

    async def __aenter__(self):
        async with AsyncExitStack() as stack:
            self._nodes = [await stack.enter_async_context(self._node(name)) for name in NODES]
            gateways = [
                await stack.enter_async_context(
                    Gateway(self._address, self._region, f"g{number}", timeout_s=240)
                )
                for number in range(3)
            ]
            self._holders = [
                asyncio.create_task(self._hold(gateways[number % 3], number))
                for number in range(_BRIEF_HOLDERS + _LONG_HOLDERS)
            ]
            self._clients = stack.pop_all()
        return self

    async def __aexit__(self, failure, *_):
        self._closing.set()
        async with self._clients:
            if failure:
                for holder in self._holders:
                    holder.cancel()
            await asyncio.gather(*self._holders, return_exceptions=bool(failure))
            if not failure:
                await eventually_async(lambda: not any(node.leases for node in self._nodes))

    async def trading(self):
        """Wait until answers are coming."""
        goal = self.answers + 2 * _BRIEF_HOLDERS
        await eventually_async(lambda: self.answers >= goal, timeout_s=180, what="answers")

    def _node(self, name):
        def assign(holding):
            self.assigned[holding.lease_id] = name, holding.vmi
            if other := self._occupied.get((name, holding.vmi)):
                self.faults.append(f"{name} was to run {holding.lease_id} beside {other}")
            self._occupied[name, holding.vmi] = holding.lease_id

        def revoke(holding, _reason):
            self._occupied.pop((name, holding.vmi), None)

        callbacks = {"on_assign": assign, "on_revoke": revoke}
        return Node(self._address, self._region, name, **callbacks, **self._announcing)

    async def _hold(self, gateway, number):
        dice, long = random.Random(number), number < _LONG_HOLDERS
        while not self._closing.is_set():
            deadline_ms = 0.05 if long else 1 / dice.expovariate(1)
            async with gateway.lease(deadline_ms) as lease:
                self.answers += 1
                if not lease:
                    await asyncio.sleep(dice.uniform(0.05, 0.3))
                    continue
                if lease.lease_id in self.granted:
                    self.faults.append(f"{lease.lease_id} was granted twice")
                terms = (gateway.name, lease.request_id, lease.node, lease.vmi, lease.price)
                self.granted[lease.lease_id] = terms
                with suppress(TimeoutError):
                    async with asyncio.timeout(dice.uniform(*_LONG_HOLD_S if long else (0, 0.6))):
                        await self._closing.wait()
                self.long_holds += long
                if lease.revoked:
                    self.faults.append(f"{lease.lease_id} was revoked: {lease.revoked}")

    def reckon(self, state, blackouts=()):
        """Compare the ledger with what was heard, and give the counts.

        A node that is reconnecting never hears of a lease that begins and ends meanwhile.
        `blackouts` are the spans of wall time in which the message server may have dropped it.
        """
        rows = json.loads(fogbroker("ledger", "--state", state, "--json").stdout)
        assert self.faults == []
        fields = ("gateway", "request_id", "node", "vmi", "price")
        assert {row["lease_id"]: tuple(map(row.get, fields)) for row in rows} == self.granted
        assert len({(row["gateway"], row["request_id"]) for row in rows}) == len(rows) > 0
        assert [row for row in rows if row["end_reason"] != "released"] == []
        placed = {row["lease_id"]: (row["node"], row["vmi"]) for row in rows}
        assert self.assigned.items() <= placed.items()
        unheard = [row for row in rows if row["lease_id"] not in self.assigned]
        for row in unheard:
            assert any(a <= _seconds(row["granted_at"]) <= b for a, b in blackouts), row
        by_vmi = defaultdict(list)
        for row in rows:
            by_vmi[row["node"], row["vmi"]].append(row)
        for leases in by_vmi.values():
            for one, following in pairwise(leases):
                assert _seconds(one["ended_at"]) <= _seconds(following["granted_at"]), following
        audit = json.loads(fogbroker("audit", "--state", state, "--json").stdout)
        assert (audit["checked"], audit["differences"]) == (self.answers, 0)
        return {
            "requests": self.answers,
            "leases": len(rows),
            "held past their time to live": self.long_holds,
            "heard by their nodes": len(self.assigned),
        }


def _seconds(text):
    return datetime.fromisoformat(text).timestamp()
