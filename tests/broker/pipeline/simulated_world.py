"""A seeded world in virtual time: the real pipeline and journal, between links that misbehave."""

import asyncio
import random
import selectors
from collections import deque

from broker.journal.database import JournalUnavailableError
from broker.journal.sqlite import SqliteDatabase
from broker.planning.planner import Planner
from broker.planning.plans import build_quick_plan
from fogwire.errors import LinkError
from fogwire.link import Delivery, Link
from tests.broker.allocator.harness import START

_BUILT = {}


class VirtualLoop(asyncio.SelectorEventLoop):
    """Where an event loop would sleep, this one moves its clock."""

    def __init__(self):
        self._now = 0.0
        loop = self

        class Jumping(selectors.SelectSelector):
            def select(self, timeout=None):
                assert timeout is not None, "every task is waiting for ever"
                loop._now += timeout + 1e-6
                return []

        super().__init__(Jumping())

    def time(self):
        return self._now


class CrashError(Exception):
    pass


class World:
    def __init__(self, seed):
        self.random = random.Random(seed)
        self.loop = asyncio.get_running_loop()
        self.stormy = True
        self.wall_offset = START
        self.seen = set()
        """The kinds of fault that have struck."""

    def wall(self):
        return self.loop.time() + self.wall_offset

    def strikes(self, fault, chance):
        if self.stormy and self.random.random() < chance:
            self.seen.add(fault)
            return True
        return False


class Process:
    """One life of the service. Once it has crashed, nothing that it does takes effect."""

    def __init__(self, world):
        self.world = world
        self.crashed = False

    def reach(self, point, one_of=1):
        if self.crashed or self.world.strikes(f"crash {point}", 0.005 / one_of):
            self.crashed = True
            raise CrashError(point)


class SlowPlanner(Planner):
    """It builds on the loop, in virtual time, and keeps every plan for the other seeds."""

    def __init__(self, world):
        super().__init__()
        self._world = world

    def known(self, config):
        return None

    async def _search(self, configs):
        await asyncio.sleep(self._world.random.uniform(0, 5))
        return [build_quick_plan(config) for config in configs]

    async def _build(self, build):
        await asyncio.sleep(self._world.random.choice([0.001, 0.001, 0.5]))
        key = build.func, build.args[0].plan_key(), repr(build.args[1:])
        if key not in _BUILT:
            _BUILT[key] = build()
        return _BUILT[key]


class FlakyDatabase(SqliteDatabase):
    def __init__(self, path, process):
        super().__init__(str(path), writable=True)
        self._process = process

    def _lock(self):
        """No lock, as with PostgreSQL once a session has lapsed: only the epoch guards writes."""

    def _connect(self, path, mode):
        connection = super()._connect(path, mode)
        connection.set_authorizer(lambda _action, name, *_: 2 if name == "synchronous" else 0)
        return connection

    async def write(self, writes):
        world = self._process.world
        await asyncio.sleep(3 if world.strikes("freeze", 0.004) else 0.001)
        accepted = await super().write(writes)
        if world.strikes("commit of unknown fate", 0.01):
            raise JournalUnavailableError("no answer")
        return accepted

    async def _commit(self):
        self._process.reach("before commit")
        if self._process.world.strikes("full disk", 0.01):
            raise JournalUnavailableError("full")
        self._connection.commit()
        self._process.reach("after commit")


class Server:
    """As MQTT, it keeps what is not acknowledged. As Kafka, it keeps a log for each topic."""

    def __init__(self, world, transport, on_publish):
        self.world, self.transport, self.on_publish = world, transport, on_publish
        self.log = []
        self.acknowledged = set()
        self.link = None
        self.listened = False

    def send(self, address, payload):
        """A client's message. It may come late, so out of order, and it may come twice."""
        world = self.world
        for _ in range(1 + world.strikes("repeat", 0.15)):
            delay = world.random.uniform(0, 0.3) if world.strikes("reordering", 0.3) else 0.001
            world.loop.call_later(delay, self._store, address, payload)

    def _store(self, address, payload):
        offset = len(self.log)
        self.log.append(Delivery(address, payload, False, offset, self.world.loop.time()))
        if self.link is not None:
            self.link.deliver([self.log[-1]])

    def backlog(self, terms):
        if self.transport == "mqtt":
            return [d for d in self.log if d.receipt not in self.acknowledged]
        return [d for d in self.log if d.receipt >= terms.positions.get(d.address.kafka_topic, 0)]


class FlakyLink(Link):
    def __init__(self, server, process, terms):
        super().__init__(terms)
        self.transport = server.transport
        self._server, self._process, self._world = server, process, process.world
        self._arriving = deque()

    def deliver(self, deliveries):
        if self.failure is None:
            self._unread += deliveries
            self.heard_at = self._world.loop.time()
            self._notify()

    def acknowledge(self, deliveries):
        for delivery in deliveries:
            self._process.reach("before an acknowledgement", len(deliveries))
            if self.failure is None:
                self._server.acknowledged.add(delivery.receipt)

    async def catch_up(self):
        await asyncio.sleep(0.001)
        await self._until(lambda: not self._unread)
        self.heard_at = self._world.loop.time()
        return 0.001

    async def _open(self):
        self._process.reach("while connecting")
        if self._world.strikes("server away", 0.2):
            await asyncio.sleep(self._world.random.uniform(0, 6))
            raise LinkError("away")
        if self._server.link is not None:
            self._server.link._fail(LinkError("the session was taken over"))
        self._server.link = self
        self.deliver(self._server.backlog(self.terms))

    async def _close(self):
        pass

    def _send(self):
        count = len(self._unsent)
        while self._unsent:
            self._process.reach("before a publication", count)
            self._arriving.append(self._unsent.popleft())
            self._world.loop.call_later(0.002, self._arrive)

    def _arrive(self):
        if self._world.strikes("lost connection", 0.005):
            self._fail(LinkError("lost"))
        if self.failure is None and not self._process.crashed:
            self._server.on_publish(self.transport, *self._arriving.popleft())
            self.confirmed += 1
            self._notify()

    def _resume_reading(self):
        pass
