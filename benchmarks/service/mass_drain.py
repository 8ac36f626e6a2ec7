"""Draining a node that holds 500 kept leases, while other gateways go on buying.

Three regions of one service get the same requests. One is left alone; one is drained with room to
move to; and in one the room comes only after a while, so that every holder is declined many times.
Then the drains are lifted, which makes the three alike again, and their prices are compared.
"""

import asyncio
import contextlib
import random
import time
from collections import Counter
from statistics import fmean

from benchmarks.support.harness import report, scratch
from fogwire import Decline, Gateway, KeptLease, Node
from fogwire.messages import Declined
from fogwire.operators.tap import tap
from fogwire.protocol.codec import decode_decision
from fogwire.transport.link import Delivery
from tests.servers.mosquitto import Mosquitto
from tests.servers.service import Service
from tests.servers.waiting import eventually_async

KEPT = 500
ROOM_AFTER_S = {"calm": None, "roomy": 0.0, "tight": 20.0}
_GATEWAYS = 50
"""With more connections, a process would pass the usual limit of 1,024 open files."""
_VMIS_ON_A_NODE = KEPT + 20
_SERVICE = "control"
_KEPT_MS, _OTHERS_MS = 80, (40, 60, 100, 200)
_OTHERS_PER_S, _OTHERS_HOLD_S = 5.0, 1.0
_LEARN_S, _AFTER_S = 30.0, 20.0
_MOST_RISE = 1.05
"""The regions learn apart, so even with no drain their prices can differ a little."""
_PATIENCE_S = 120.0


class DrainedRegion(contextlib.AsyncExitStack):
    def __init__(self, url: str, name: str) -> None:
        super().__init__()
        self.name, self._url = name, url
        self.kept: list[KeptLease] = []
        self.moved_s = 0.0
        self.declines: Counter[str] = Counter()

    async def fill(self) -> None:
        self.other = await self.enter_async_context(Gateway(self._url, self.name, "other"))
        for number in range(_GATEWAYS):
            gateway = await self.enter_async_context(Gateway(self._url, self.name, f"r{number}"))
            for _ in range(KEPT // _GATEWAYS):
                keeping = gateway.keep(_KEPT_MS, service=_SERVICE, prefer="price")
                self.kept.append(await self.enter_async_context(keeping))
        # They ask before there is a fleet, so the region does not take them for a burst of demand
        # that would have prices at their top already.
        await eventually_async(lambda: all(kept.decline is not None for kept in self.kept))
        self.first = await self._node("first", _VMIS_ON_A_NODE)
        await eventually_async(lambda: all(kept.lease for kept in self.kept), timeout_s=_PATIENCE_S)
        self.second = await self._node("second", _VMIS_ON_A_NODE)
        # It is granted once the second node is on sale.
        async with self.other.lease(
            _KEPT_MS, service=_SERVICE, prefer="price", avoid="first", wait_s=_PATIENCE_S
        ) as lease:
            assert lease, lease
        await self.enter_async_context(tap(self._url, self.name, ["decisions"], self._count))

    async def drain(self, room_after_s: float | None) -> None:
        if room_after_s is None:
            return
        if room_after_s:
            self.second.drain()
            self.first.drain()
            await asyncio.sleep(room_after_s)
            self.second.resume()
        began = time.monotonic()
        self.first.drain()
        await eventually_async(lambda: not self.first.leases, timeout_s=_PATIENCE_S)
        self.moved_s = time.monotonic() - began
        assert all(kept.lease for kept in self.kept), "a holder has no lease"
        self.first.resume()

    def _count(self, deliveries: list[Delivery]) -> None:
        for delivery in deliveries:
            if isinstance(answer := decode_decision(delivery.payload), Declined):
                self.declines[answer.reason] += 1

    async def _node(self, name: str, vmis: int) -> Node:
        announced = {f"v{number}": {"processing_ms": {_SERVICE: 20}} for number in range(vmis)}
        node = await self.enter_async_context(Node(self._url, self.name, name, vmis=announced))
        await node.wait_synced()
        return node

    async def buy(self) -> None:
        """The same seeded requests in every region."""
        dice = random.Random(0)

        async def hold(deadline_ms: float, hold_s: float) -> None:
            async with self.other.lease(deadline_ms, service=_SERVICE):
                await asyncio.sleep(hold_s)

        async with asyncio.TaskGroup() as group:
            while True:
                await asyncio.sleep(dice.expovariate(_OTHERS_PER_S))
                hold_s = dice.expovariate(1 / _OTHERS_HOLD_S)
                group.create_task(hold(dice.choice(_OTHERS_MS), hold_s))

    async def mean_price(self) -> float:
        prices = []
        for _ in range(int(_AFTER_S * 2)):
            quoted = await self.other.quote(_OTHERS_MS[0], service=_SERVICE, prefer="price")
            assert not isinstance(quoted, Decline), quoted
            prices.append(quoted.price)
            await asyncio.sleep(0.5)
        return fmean(prices)


def mass_drain() -> None:
    with scratch() as folder, Mosquitto() as mosquitto:
        config = folder / "fogbroker.toml"
        config.write_text(
            "".join(
                f"[regions.{name}]\nopen_fleet = true\nobjective = 'qoe'\n" for name in ROOM_AFTER_S
            )
        )
        with Service(config, mqtt=mosquitto.url):
            asyncio.run(_compare(mosquitto.url))


async def _compare(url: str) -> None:
    async with contextlib.AsyncExitStack() as stack:
        regions = [await stack.enter_async_context(DrainedRegion(url, n)) for n in ROOM_AFTER_S]
        await asyncio.gather(*(region.fill() for region in regions))
        for region in regions:
            stack.callback(asyncio.create_task(region.buy()).cancel)
        await asyncio.sleep(_LEARN_S)
        await asyncio.gather(*(region.drain(ROOM_AFTER_S[region.name]) for region in regions))
        calm_price, *prices = await asyncio.gather(*(region.mean_price() for region in regions))
    for region, price in zip(regions[1:], prices, strict=True):
        name, overloaded, rise = region.name, region.declines["overloaded"], price / calm_price
        report(f"{name}: {KEPT} leases moved, once there was room, in", f"{region.moved_s:.1f} s")
        report(f"{name}: declines", f"{region.declines.total():,}")
        report(f"{name}: overloaded", str(overloaded), "none", not overloaded)
        figure = f"{name}: the others' price, to that with no drain"
        report(figure, f"{rise:.3f}x", f"at most {_MOST_RISE}x", rise <= _MOST_RISE)
