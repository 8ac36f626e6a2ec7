"""The service in virtual time, under crashes, repeats, clock jumps and a fleet that half works.

`make soak` runs many more seeds, and SIMULATION_SEEDS says how many.
A failure names its seed, and that seed fails the same way again.
"""

import asyncio
import contextlib
import json
import math
import os
import random
import sqlite3
from collections import defaultdict
from functools import partial
from itertools import pairwise
from unittest.mock import patch

import pytest
import structlog
from msgspec.structs import replace

from broker.accounting import audit as auditing
from broker.allocator.commands import FromNode, Reload
from broker.allocator.events import LeaseGranted
from broker.allocator.records import Announcement
from broker.config.model import Billing, DemandConfig
from broker.journal.choose_database import database_at
from broker.journal.database import JournalUnavailableError, NotOwnerError
from broker.journal.journal import Journal
from broker.links.connector import Connector
from broker.pipeline import inbox
from broker.pipeline.pipeline import Pipeline
from broker.pipeline.process_resources import ProcessResources
from broker.pipeline.region_clock import RegionClock
from broker.pipeline.totals import Totals
from fogwire.protocol.topics import TRANSPORTS, Address
from tests.broker.allocator.harness import REGION
from tests.broker.pipeline.simulated_health import Witness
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

QUICK_SEEDS, SOAK_SEEDS = 12, int(os.environ.get("SIMULATION_SEEDS", "20000"))
LONG_STORM_S, SHORT_STORM_S, CALM_S, TTL_S = 90, 15, 40, 4.0
WILLS = ("now", "replaced")
CLASSES = {"rates_per_s": (1.0,), "mean_hold_s": 2.0, "deadlines_ms": (0.7,), "weights": (1.0,)}
OPEN_FLEET = {
    **{"open_fleet": True, "node_forget_s": 8.0, "policy": "steady", "window_s": None},
    **{"deadlines": "hard", "demand": DemandConfig(**CLASSES), "cloud_fallback": True},
}
BILLING = Billing("EUR", 60.0, 0.5, floor=0.1)
ZONES = {"hall-a": 0.0, "hall-b": 0.05}
QUIET = structlog.wrap_logger(structlog.testing.ReturnLogger())


class Simulation:
    def __init__(self, seed, path):
        self.world = World(seed)
        self.random = self.world.random
        self.path = path
        # Many short storms try more orders of faults than a few long ones do in the same time.
        self.storm_s = LONG_STORM_S if seed < QUICK_SEEDS or seed % 50 < 2 else SHORT_STORM_S
        self.servers = {t: Server(self.world, t, self.hear) for t in TRANSPORTS}
        self.settings = {"lease_ttl_s": TTL_S, "node_grace_s": 2.0}
        self.settings["policy"] = self.random.choice(["window", "steady"])
        if seed % 2:
            self.settings |= OPEN_FLEET | {"billing": BILLING}
        self.has_zones = seed % 200 == 11
        if seed % 200 in (7, 11):
            self.settings["demand"] = DemandConfig(learn=True)
        self.witness = Witness(self.world)
        self.forgotten_before = defaultdict(int)
        self.too_slow = set()
        """The leases that were granted on a VMI whose last delay read was over the deadline."""
        self.answers = defaultdict(list)
        self.orders = defaultdict(dict)
        self.asked, self.renewing, self.shed = set(), set(), set()
        self.lives, self.pipeline = [], None
        self.faults = []

    async def run(self):
        async with database_at(str(self.path), writable=True):
            pass
        with contextlib.closing(sqlite3.connect(self.path)) as self.journal:
            self.journal.row_factory = sqlite3.Row
            async with asyncio.TaskGroup() as self.tasks:
                self.supervisor = self.tasks.create_task(self.keep_a_service_running())
                applications = []
                while self.world.loop.time() < self.storm_s:
                    name = str(len(applications))
                    applications.append(self.tasks.create_task(self.be_an_application(name)))
                    self.make_trouble()
                    await asyncio.sleep(self.random.expovariate(3))
                self.world.stormy = False
                for _ in range(CALM_S):
                    await asyncio.sleep(1)
                    if all(task.done() for task in applications) and self.is_at_rest():
                        break
                for task in (self.supervisor, *self.lives):
                    task.cancel()
            return [dict(row) for row in self.journal.execute("SELECT * FROM fog_leases")]

    def is_at_rest(self):
        [(busy,)] = self.journal.execute(
            "SELECT (SELECT count(*) FROM fog_leases WHERE end_serial IS NULL)"
            " + (SELECT count(*) FROM fog_outbox)"
        )
        servers = self.servers.values()
        return not busy and all(len(each.acknowledged) == len(each.log) for each in servers)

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
            shared = ProcessResources(
                journal,
                connectors,
                partial(RegionClock, self.world.wall, self.world.loop.time),
                lambda: f"{self.random.getrandbits(64):x}",
                SlowPlanner(self.world),
            )
            try:
                await database.share_out(["plant"])
                claim = await journal.claim("plant")
                written = replace(REGION, **self.settings)
                self.pipeline = await Pipeline.resume(shared, written, claim, Totals(QUIET), QUIET)
                self.watch(self.pipeline.allocator)
                await self.pipeline.run()
            except* (CrashError, NotOwnerError, JournalUnavailableError):
                pass
            finally:
                process.crashed = True
                await journal.settle()

    def watch(self, allocator):
        """Check each grant against the wall clock, and against what its node last announced."""
        handle, delays_ms = allocator.handle, self.surely_read()
        see = self.witness.watcher()

        def watched(command, now):
            events = handle(command, now)
            see(command, now, events)
            if type(command) is FromNode and getattr(command.message, "vmis", None):
                vmis = command.message.vmis
                delays_ms[command.node] = {name: vmi.processing_ms for name, vmi in vmis.items()}
            for lease in (event.lease for event in events if type(event) is LeaseGranted):
                if abs(lease.granted_at - self.world.wall()) > 0.06:
                    self.faults.append(f"not the wall clock's time: {lease}")
                if lease.node in delays_ms:
                    read_ms = delays_ms[lease.node].get(lease.vmi, math.inf)
                    if not read_ms <= lease.delay_ms <= lease.deadline_ms:
                        self.too_slow.add(lease.lease_id)
            for event in events:
                if type(event) is Announcement and event.body == "null":
                    self.world.seen.add("forgotten node")
                    self.forgotten_before[event.node] = len(self.servers["mqtt"].log)
                    delays_ms.pop(event.node, None)
            return events

        allocator.handle = watched

    def surely_read(self):
        """The least delays that a new owner may believe: its forerunner may have read on."""
        server, delays_ms = self.servers["mqtt"], {}
        for delivery in server.log:
            node = delivery.address.name
            if b"vmis" not in delivery.payload or delivery.receipt < self.forgotten_before[node]:
                continue
            vmis = {n: v["processing_ms"] for n, v in json.loads(delivery.payload)["vmis"].items()}
            if delivery.receipt in server.acknowledged:
                delays_ms[node] = vmis
            elif node in delays_ms:
                for name, delay_ms in vmis.items():
                    delays_ms[node][name] = min(delay_ms, delays_ms[node].get(name, math.inf))
        return delays_ms

    def change_the_fleet(self):
        world, node = self.world, self.random.choice(["near", "new"])
        if world.strikes("announcement", 0.15):
            delays_ms = self.random.choice([(0.2, 0.4), (0.2, 0.4), (0.205, 0.39), (0.2,)])
            if world.strikes("slowdown", 0.3):
                delays_ms = (0.6, 0.4)
            vmis = {name: {"processing_ms": ms} for name, ms in zip("ab", delays_ms, strict=False)}
            said = {"vmis": vmis, "connection": "now", "reports_ready": node == "near"}
            rtt_ms = ZONES if self.has_zones and node == "near" else 0
            say = partial(self.send, "mqtt", "status", node, type="up", rtt_ms=rtt_ms)
            if len(vmis) == 2 and world.strikes("fault", 0.5):
                mended = partial(say, **said | {"vmis": dict(vmis)})
                world.loop.call_later(self.random.expovariate(1), mended)
                broken = self.random.choice("ab")
                said["faults"] = {broken: f"{vmis.pop(broken)} timed out"}
            if world.strikes("silence", 0.1):
                said["heartbeat_s"] = 1.0
            say(**said)
        if world.strikes("a node that comes and goes", 0.01):
            self.send("mqtt", "status", "brief", type="up", vmis={"a": {"processing_ms": 0.3}})
            self.send("mqtt", "status", "brief", type="down")
        if world.strikes("cordon", 0.04):
            self.send(
                "mqtt", "status", node, type=self.random.choice(["cordon", *["uncordon"] * 3])
            )
        if world.strikes("last will", 0.02):
            self.send("mqtt", "status", node, type="down", connection=self.random.choice(WILLS))

    def make_trouble(self):
        world, node = self.world, self.random.choice(["near", "far"])
        if "open_fleet" in self.settings:
            self.change_the_fleet()
        if world.strikes("clock jump", 0.02):
            world.wall_offset += self.random.choice([-3600, -5, 5, 3600])
            self.witness.clock_jumps.append(world.loop.time())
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
        if self.has_zones:
            allocate = partial(allocate, zone=self.random.choice(list(ZONES)))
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

    def be_a_worker(self, node, lease_id):
        say = partial(self.send, "mqtt", "status", node, lease_id=lease_id)
        if not self.world.strikes("a worker that never starts", 0.2):
            self.world.loop.call_later(self.random.uniform(0, 1.5), partial(say, type="ready"))
        if self.world.strikes("a worker that fails", 0.15):
            fail = partial(say, type="release", cause="failed")
            self.world.loop.call_later(self.random.uniform(0, 3), fail)

    def hear(self, transport, address, payload):
        message = json.loads(payload)
        if message.get("reason") == "overloaded":
            self.world.seen.add("shed")
            self.shed.add((transport, address.name, message["request_id"]))
            return
        if address.channel == "nodes":
            if self.orders[address.name].setdefault(message["seq"], message) != message:
                self.faults.append(f"two messages share a seq: {message}")
            if message["type"] == "assign":
                self.be_a_worker(address.name, message["lease_id"])
            elif message["type"] == "revoke":
                self.witness.ended_at.setdefault(message["lease_id"], self.world.loop.time())
        elif address.channel == "decisions" and "request_id" in message:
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

    # The pauses between a region's tries to connect are drawn from the shared generator.
    random.seed(seed)
    # So few nodes would never fill a batch, and let requests go ahead of them.
    room = patch.object(inbox, "_BATCH_STATUS_BYTES", 1 if seed % 3 == 1 else 10_000)
    with room, asyncio.Runner(loop_factory=VirtualLoop) as runner:
        return runner.run(run())


def check_gateways(simulation, ledger):
    charged = [(row["transport"], row["gateway"], row["request_id"]) for row in ledger]
    assert len(set(charged)) == len(charged), "a request was charged twice"
    told = {}
    for key in simulation.asked:
        answers = simulation.answers[key]
        assert answers or key in simulation.shed, f"{key} was never answered"
        decisions = [a for a in answers if a["type"] in ("granted", "declined")]
        decisions = [decision | {"starting": None} for decision in decisions]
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
    assert not simulation.too_slow & {row["lease_id"] for row in ledger}, "relied on an old delay"
    by_vmi = defaultdict(list)
    for row in ledger:
        by_vmi[row["node"], row["vmi"]].append(row)
    for rows in by_vmi.values():
        assert all(a["end_serial"] < b["serial"] for a, b in pairwise(rows)), "leased twice"


def check_nodes(simulation, ledger):
    assigned = set()
    for orders in simulation.orders.values():
        held = {}
        if "open_fleet" not in simulation.settings:
            assert max(orders) == len(orders), "a message to a node was lost"
        for _, order in sorted(orders.items()):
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


def check_seed(seed, path):
    simulation, ledger = simulate(seed, path)
    assert simulation.faults == []
    for check in (check_gateways, check_leases, check_nodes):
        check(simulation, ledger)
    simulation.witness.check_charges(ledger)
    assert asyncio.run(audit(path)).differences == []


@pytest.mark.parametrize("seed", range(QUICK_SEEDS))
def test_the_promises_hold(seed, tmp_path):
    check_seed(seed, tmp_path / "journal.db")


@pytest.mark.soak
@pytest.mark.parametrize("first", range(0, SOAK_SEEDS, 250))
def test_the_promises_hold_for_many_seeds(first, tmp_path):
    for seed in range(first, min(first + 250, SOAK_SEEDS)):
        try:
            check_seed(seed, tmp_path / f"{seed}.db")
        except Exception as error:
            error.add_note(f"seed {seed}")
            raise
        for file in tmp_path.iterdir():
            file.unlink()


@pytest.mark.slow
def test_a_seed_repeats_itself_and_every_fault_strikes(tmp_path):
    runs = [simulate(seed, tmp_path / f"{n}.db") for n, seed in enumerate([1, 1, 0, 2, 3, 5, 9])]
    assert runs[0][1] == runs[1][1] != runs[2][1]
    assert sum(len(ledger) for _, ledger in runs) > 100
    for simulation, ledger in runs:
        simulation.witness.check_charges(ledger)
    struck = set().union(*(simulation.world.seen for simulation, _ in runs))
    crashes = ["before commit", "after commit", "before a publication", "before an acknowledgement"]
    assert struck >= {f"crash {point}" for point in crashes} | {
        "late redelivery",
        *("a second owner", "clock jump", "slowdown", "cordon", "last will", "forgotten node"),
        *("fault", "silence", "a worker that fails", "a lease was never ready"),
        "a lease outlived a fault",
        *("an open transaction", "no right to write", "a message too large", "shed"),
    }
