"""The service under crashes, repeats, reordering and clock jumps, in virtual time.

For a longer run: SIMULATION_SEEDS=2000 pytest tests/broker/pipeline/test_simulation.py
A failure names its seed, and that seed fails the same way again.
"""

import asyncio
import contextlib
import json
import os
import sqlite3
from collections import defaultdict
from functools import partial
from itertools import pairwise

import pytest
import structlog
from msgspec.structs import replace

from broker.accounting import audit as auditing
from broker.allocator.commands import Reload
from broker.journal.connect import database_at
from broker.journal.database import JournalUnavailableError, NotOwnerError
from broker.journal.journal import Journal
from broker.pipeline.clock import Clock
from broker.pipeline.connection import Connector
from broker.pipeline.pipeline import Pipeline, Shared
from broker.pipeline.totals import Totals
from fogwire.topics import TRANSPORTS, Address
from tests.broker.allocator.harness import REGION
from tests.broker.pipeline.simulated_world import (
    CrashError,
    FlakyDatabase,
    FlakyLink,
    Process,
    Server,
    SlowPlanner,
    VirtualLoop,
    World,
)

SEEDS = int(os.environ.get("SIMULATION_SEEDS", "12"))
STORM_S, CALM_S, TTL_S = 90, 40, 4.0
QUIET = structlog.wrap_logger(structlog.testing.ReturnLogger())


class Simulation:
    def __init__(self, seed, path):
        self.world = World(seed)
        self.random = self.world.random
        self.path = path
        self.servers = {t: Server(self.world, t, self.hear) for t in TRANSPORTS}
        self.settings = {"lease_ttl_s": TTL_S, "node_grace_s": 2.0}
        self.settings["policy"] = self.random.choice(["window", "steady"])
        self.answers = defaultdict(list)
        self.orders = defaultdict(dict)
        self.asked, self.renewing = set(), set()
        self.lives, self.pipeline = [], None
        self.faults = []

    async def run(self):
        async with database_at(str(self.path), writable=True):
            pass
        with contextlib.closing(sqlite3.connect(self.path)) as self.journal:
            self.journal.row_factory = sqlite3.Row
            async with asyncio.TaskGroup() as self.tasks:
                self.supervisor = self.tasks.create_task(self.keep_a_service_running())
                while self.world.loop.time() < STORM_S:
                    self.tasks.create_task(self.be_an_application(str(len(self.asked))))
                    self.make_trouble()
                    await asyncio.sleep(self.random.expovariate(3))
                self.world.stormy = False
                await asyncio.sleep(CALM_S)
                for task in (self.supervisor, *self.lives):
                    task.cancel()
            return [dict(row) for row in self.journal.execute("SELECT * FROM fog_leases")]

    async def keep_a_service_running(self):
        while True:
            if not self.lives or self.lives[-1].done():
                await asyncio.sleep(
                    self.random.choice([0.1, 1, 3 * TTL_S if self.world.stormy else 0])
                )
                self.lives.append(self.tasks.create_task(self.live()))
            elif self.world.strikes("a second owner", 0.005):
                self.lives.append(self.tasks.create_task(self.live()))
            await asyncio.sleep(0.1)

    async def live(self):
        process = Process(self.world)
        connectors = {t: Connector(partial(FlakyLink, s, process)) for t, s in self.servers.items()}
        async with FlakyDatabase(self.path, process) as database:
            journal = Journal(database)
            shared = Shared(
                journal,
                connectors,
                partial(Clock, self.world.wall, self.world.loop.time),
                lambda: f"{self.random.getrandbits(64):x}",
                SlowPlanner(self.world),
            )
            try:
                await database.share_out(["plant"])
                claim = await journal.claim("plant")
                written = replace(REGION, **self.settings)
                self.pipeline = await Pipeline.resume(shared, written, claim, Totals(QUIET), QUIET)
                await self.pipeline.run()
            except* (CrashError, NotOwnerError, JournalUnavailableError):
                pass
            finally:
                process.crashed = True
                await journal.settle()

    def make_trouble(self):
        world, node = self.world, self.random.choice(["near", "far"])
        if world.strikes("clock jump", 0.02):
            world.wall_offset += self.random.choice([-3600, -5, 5, 3600])
        if world.strikes("node news", 0.1):
            status = self.random.choice(["up", "up", "up", "draining", "down", "sync"])
            self.send("mqtt", "status", node, type=status)
        if world.strikes("bad message", 0.05):
            self.send("kafka", "requests", "g0", deadline_ms="soon")
        if self.pipeline and world.strikes("reload", 0.02):
            self.settings["vmis"] = self.random.choice([REGION.vmis, REGION.vmis[1:]])
            self.pipeline.inbox.put(Reload(replace(REGION, **self.settings)))
        if self.pipeline and world.strikes("clean stop", 0.005):
            self.pipeline.stop()

    def send(self, transport, channel, name, **message):
        self.servers[transport].send(Address("plant", channel, name), json.dumps(message).encode())

    async def be_an_application(self, request_id):
        key = self.random.choice(TRANSPORTS), f"g{self.random.randrange(3)}", request_id
        send = partial(self.send, key[0], "requests", key[1])
        allocate = partial(send, request_id=request_id, deadline_ms=self.random.uniform(0.1, 0.7))
        habit = self.random.choice(["careful", "careful", "asks once", "gives up", "walks away"])
        self.asked.add(key)
        allocate()
        if habit == "gives up":
            send(type="cancel", request_id=request_id)
        while habit == "careful" and not self.answers[key]:
            await asyncio.sleep(0.5)
            allocate()
        if habit == "careful" and (lease_id := self.answers[key][0].get("lease_id")):
            self.renewing.add(lease_id)
            for _ in range(self.random.randrange(8)):
                send(type="renew", lease_id=lease_id)
                await asyncio.sleep(TTL_S / 4)
            send(type="release", lease_id=lease_id)
            await asyncio.sleep(1)
            allocate()

    def hear(self, transport, address, payload):
        message = json.loads(payload)
        if address.channel == "nodes":
            if self.orders[address.name].setdefault(message["seq"], message) != message:
                self.faults.append(f"two messages share a seq: {message}")
        elif "request_id" in message:
            self.answers[transport, address.name, message["request_id"]].append(message)
        recorded = {
            "granted": "fog_leases WHERE lease_id = :lease_id AND price = :price",
            "assign": "fog_leases WHERE lease_id = :lease_id AND vmi = :vmi",
            "revoke": "fog_leases WHERE lease_id = :lease_id AND ended_at IS NOT NULL",
            "declined": "fog_declines WHERE request_id = :request_id AND reason = :reason",
        }.get(message["type"])
        if recorded and not self.journal.execute(f"SELECT 1 FROM {recorded}", message).fetchall():
            self.faults.append(f"announced before it was recorded: {message}")


def simulate(seed, path):
    async def run():
        simulation = Simulation(seed, path)
        return simulation, await simulation.run()

    with asyncio.Runner(loop_factory=VirtualLoop) as runner:
        return runner.run(run())


def check_gateways(simulation, ledger):
    charged = [(row["transport"], row["gateway"], row["request_id"]) for row in ledger]
    assert len(set(charged)) == len(charged), "a request was charged twice"
    told = {}
    for key in simulation.asked:
        answers = simulation.answers[key]
        assert answers, f"{key} was never answered"
        decisions = [a for a in answers if a["type"] in ("granted", "declined")]
        assert all(decision == decisions[0] for decision in decisions), answers
        if decisions and decisions[0]["type"] == "granted":
            told[key] = decisions[0]["lease_id"]
    assert told == dict(zip(charged, (row["lease_id"] for row in ledger), strict=True))


def check_leases(simulation, ledger):
    assert all(row["end_reason"] for row in ledger), "a lease was left behind"
    lost = [
        r for r in ledger if r["end_reason"] == "expired" and r["lease_id"] in simulation.renewing
    ]
    assert not lost, "a holder that kept renewing paid for our outage"
    by_vmi = defaultdict(list)
    for row in ledger:
        by_vmi[row["node"], row["vmi"]].append(row)
    for rows in by_vmi.values():
        assert all(a["end_serial"] < b["serial"] for a, b in pairwise(rows)), "leased twice"


def check_nodes(simulation, ledger):
    assigned = set()
    for orders in simulation.orders.values():
        held = {}
        for seq in range(1, len(orders) + 1):
            order = orders[seq]
            if order["type"] == "assign":
                assert held.setdefault(order["vmi"], order["lease_id"]) == order["lease_id"]
                assigned.add(order["lease_id"])
            elif order["type"] == "revoke":
                assert held.pop(order["vmi"]) == order["lease_id"]
            else:
                assert {lease["vmi"]: lease["lease_id"] for lease in order["leases"]} == held
        assert not held
    assert assigned == {row["lease_id"] for row in ledger}


async def audit(path):
    async with database_at(str(path), writable=False) as database:
        return (await auditing.audit(database))["plant"]


@pytest.mark.parametrize("seed", range(SEEDS))
def test_the_promises_hold(seed, tmp_path):
    simulation, ledger = simulate(seed, tmp_path / "journal.db")
    assert simulation.faults == []
    for check in (check_gateways, check_leases, check_nodes):
        check(simulation, ledger)
    assert asyncio.run(audit(tmp_path / "journal.db")).differences == []


def test_a_seed_repeats_itself_and_every_fault_strikes(tmp_path):
    runs = [simulate(seed, tmp_path / f"{n}.db") for n, seed in enumerate([0, 0, 1, 2, 3, 4, 5])]
    assert runs[0][1] == runs[1][1] != runs[2][1]
    assert all(len(ledger) > 10 for _, ledger in runs)
    struck = set().union(*(simulation.world.seen for simulation, _ in runs))
    crashes = ["before commit", "after commit", "before a publication", "before an acknowledgement"]
    assert struck >= {f"crash {point}" for point in crashes} | {"a second owner", "clock jump"}
