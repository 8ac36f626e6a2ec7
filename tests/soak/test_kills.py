"""Real kills and freezes under load, and then the ledger against what gateways and nodes heard.

SOAK_FAULTS sets how many faults each of the three installations suffers.
"""

import asyncio
import os
import random
import time
from collections import Counter
from signal import SIGCONT, SIGSTOP

import pytest

from tests.servers.kafka import Kafka
from tests.servers.mosquitto import Mosquitto
from tests.servers.postgres import Primary
from tests.servers.waiting import eventually_async
from tests.soak.market import Market, configuration

pytestmark = [pytest.mark.soak, pytest.mark.server, pytest.mark.timeout(4 * 3600)]

FAULTS = int(os.environ.get("SOAK_FAULTS", "70"))
# Less than a stall, more than a stall, and more than the takeover time.
FREEZES_S = (0.3, 1.5, 4.5)
LONG_FREEZE_S = 14
"""Longer than a lease's time to live, and than any of the service's time-outs."""
RECONNECT_S = 20


class Installation:
    def __init__(self, replicas, server, postgres, dice):
        self.blackouts = []
        self._replicas, self._server, self._postgres, self._dice = replicas, server, postgres, dice

    def faults(self):
        """Each with its weight. Kafka takes long to start again."""
        faults = {self.kill_the_owner: 7, self.freeze_the_owner: 6, self.freeze_the_server: 2}
        faults[self.kill_the_server] = 0.6 if isinstance(self._server, Kafka) else 2
        if self._postgres:
            faults |= {self.kill_postgresql: 2, self.freeze_postgresql: 2, self.kill_both: 1}
        return faults

    async def settle(self):
        await asyncio.gather(*(asyncio.to_thread(r.wait_ready, 180) for r in self._replicas))

    async def kill_the_owner(self):
        await _restart(await self._owner())

    async def kill_both(self):
        await asyncio.gather(*map(_restart, self._replicas))

    async def kill_postgresql(self):
        await _restart(self._postgres)

    async def kill_the_server(self):
        await self._blackout(_restart(self._server))

    async def freeze_the_owner(self):
        await self._freeze((await self._owner()).signal)

    async def freeze_the_server(self):
        await self._blackout(self._freeze(self._server.signal))

    async def freeze_postgresql(self):
        with self._postgres.frozen():
            await self._wait_out_a_freeze()

    async def _owner(self):
        def owners():
            return [r for r in self._replicas if r.metric("fogbroker_region_owned")]

        return (await eventually_async(lambda: asyncio.to_thread(owners)))[0]

    async def _freeze(self, signal):
        signal(SIGSTOP)
        try:
            await self._wait_out_a_freeze()
        finally:
            signal(SIGCONT)

    async def _wait_out_a_freeze(self):
        dice = self._dice
        await asyncio.sleep(LONG_FREEZE_S if dice.random() < 0.12 else dice.choice(FREEZES_S))

    async def _blackout(self, fault):
        began = time.time()
        await fault
        self.blackouts.append((began - 1, time.time() + RECONNECT_S))


async def _restart(process):
    await asyncio.to_thread(process.kill)
    await asyncio.to_thread(process.start)


@pytest.mark.parametrize(
    ("transport", "journal", "announced"),
    [("mqtt", "postgres", False), ("kafka", "postgres", False), ("mqtt", "sqlite", True)],
)
async def test_no_lease_is_lost_doubled_expired_early_or_charged_twice(
    serve, private, tmp_path, count, transport, journal, announced
):
    path, dice = tmp_path / "fogbroker.toml", random.Random(f"{transport} {journal}")
    path.write_text(configuration("soak", announced=announced))
    server = private(Mosquitto() if transport == "mqtt" else Kafka())
    address = server.url if transport == "mqtt" else f"kafka://{server.address}"
    postgres = private(Primary()) if journal == "postgres" else None
    options = {transport: address, "state": postgres and postgres.url}
    replicas = [
        serve(path, args=["--takeover-after", "3s"], **options) for _ in range(2 if postgres else 1)
    ]
    installation, suffered = Installation(replicas, server, postgres, dice), Counter()
    faults = installation.faults()
    chosen = [*faults, *dice.choices(list(faults), list(faults.values()), k=FAULTS)][:FAULTS]

    async with Market(address, "soak", announced=announced) as market:
        for fault in chosen:
            await market.trading()
            await asyncio.sleep(dice.random())
            print(time.strftime("%T"), fault.__name__, flush=True)
            await fault()
            suffered[fault.__name__.replace("_", " ")] += 1
            await installation.settle()
            assert market.faults == []
        await market.trading()

    count(**suffered, **market.reckon(replicas[0].state, installation.blackouts))
    assert not any("Traceback" in replica.log() for replica in replicas)
