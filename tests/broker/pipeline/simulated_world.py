"""A seeded world in virtual time: the real pipeline and journal, between links that misbehave."""

import asyncio
import random
import selectors
from collections import deque
from functools import partial

from broker.journal.database import JournalUnavailableError
from broker.journal.sqlite import SqliteDatabase
from broker.links.region_link import RegionLink, Trouble
from broker.planning.planner import Planner
from broker.planning.plans import build_quick_plan
from fogwire.errors import LinkError
from fogwire.transport.link import Delivery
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

    def run_in_executor(self, executor, function, *arguments):
        """On the loop, since a thread's time is not the seed's."""
        done = self.create_future()
        done.set_result(function(*arguments))
        return done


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


class _Forgetful(dict):
    """What the real planner still knows depends on the garbage collector."""

    def get(self, key):
        return None

    def setdefault(self, key, plan):
        return plan


class SlowPlanner(Planner):
    """It builds on the loop, in virtual time, and keeps every plan for the other seeds."""

    def __init__(self, world):
        super().__init__()
        self._world = world
        self._plans = _Forgetful()

    async def _build_beside(self, build):
        return await self._build(build)

    async def _search(self, configs):
        await asyncio.sleep(self._world.random.uniform(0, 5))
        return [await self._build(partial(build_quick_plan, config)) for config in configs]

    async def _build(self, build):
        await asyncio.sleep(self._world.random.choice([0.001, 0.001, 0.5]))
        key = build.func, build.args[0].plan_key(), repr(build.args[1:])
        if len(_BUILT) > 2000:
            _BUILT.clear()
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


class FlakyLink(RegionLink):
    def __init__(self, server, process, terms):
        super().__init__(terms)
        self.transport = server.transport
        self._server, self._process, self._world = server, process, process.world
        self._arriving = deque()
        self._late = []
        self._hidden = None
        """What waits behind another client's open transaction, while there is one."""

    def deliver(self, deliveries):
        if self.transport == "kafka" and not self.trouble and self._hidden is None:
            self._perhaps_open_a_transaction()
        if self._hidden is not None:
            self._hidden += deliveries
        elif self.failure is None:
            self._unread += deliveries
            self.heard_at = self._world.loop.time()
            self._notify()

    def _perhaps_open_a_transaction(self):
        world = self._world
        if not world.strikes("an open transaction", 0.002):
            return
        self._hidden, length_s = [], world.random.uniform(0.1, 9)
        if length_s > 1:
            trouble = Trouble("cannot_hear", "an open transaction", world.loop.time())
            world.loop.call_later(1, self._report, trouble)
        world.loop.call_later(length_s, self._end_the_transaction)

    def _end_the_transaction(self):
        hidden, self._hidden = self._hidden, None
        self.deliver(hidden)
        self._report(None)

    def _report(self, trouble):
        if self.failure is None:
            self._set_trouble(trouble)

    def acknowledge(self, deliveries):
        for delivery in deliveries:
            self._process.reach("before an acknowledgement", len(deliveries))
            if self.failure is None:
                self._server.acknowledged.add(delivery.receipt)

    async def catch_up(self):
        began = self._world.loop.time()
        await asyncio.sleep(0.001)
        await self._until(lambda: self._hidden is None and not self._late + self._unread)
        self.heard_at = self._world.loop.time()
        return self.heard_at - began

    async def _open(self):
        self._process.reach("while connecting")
        if self._world.strikes("server away", 0.2):
            await asyncio.sleep(self._world.random.uniform(0, 6))
            raise LinkError("away")
        if self._server.link is not None:
            self._server.link._fail(LinkError("the session was taken over"))
        self._server.link = self
        backlog = self._server.backlog(self.options)
        if self.transport == "mqtt" and self._world.strikes("late redelivery", 0.2):
            # As NATS does: what was in flight comes again after newer messages.
            self._late = [each for each in backlog if each.address.channel == "requests"]
            backlog = [each for each in backlog if each.address.channel != "requests"]
            self._world.loop.call_later(0.9, self._redeliver)
        self.deliver(backlog)

    def _redeliver(self):
        late, self._late = self._late, []
        self.deliver(late)

    async def _close(self):
        pass

    def _send(self):
        count = len(self._unsent)
        while self._unsent:
            self._process.reach("before a publication", count)
            self._arriving.append(self._unsent.popleft())
            self._world.loop.call_later(0.002, self._arrive)

    def _arrive(self):
        world = self._world
        if self.failure is not None or self._process.crashed:
            return
        if self.trouble and self.trouble.kind == "cannot_answer":
            world.loop.call_later(0.5, self._arrive)
        elif world.strikes("lost connection", 0.005):
            self._fail(LinkError("lost"))
        elif self._hidden is None and world.strikes("no right to write", 0.0005):
            self._report(Trouble("cannot_answer", "no right to write", world.loop.time()))
            world.loop.call_later(world.random.uniform(1, 9), self._report, None)
            self._arrive()
        else:
            letter = self._arriving.popleft()
            if letter[0].channel == "cloud" and world.strikes("a message too large", 0.1):
                self.on_refusal(letter, "too large")
            else:
                self._server.on_publish(self.transport, *letter)
            self.confirmed += 1
            self._notify()

    def _resume_reading(self):
        pass
