"""A link over Kafka."""

import asyncio
import dataclasses
import time
from collections.abc import Awaitable, Callable, Coroutine, Iterable
from typing import Any, TypeVar

from aiokafka.errors import KafkaError, TopicAuthorizationFailedError

from fogwire.errors import LinkError, LinkRefusedError
from fogwire.protocol.topics import Address
from fogwire.transport.kafka import health
from fogwire.transport.kafka.clients import explain
from fogwire.transport.kafka.cluster import Cluster
from fogwire.transport.kafka.former_prefix import refuse_to_strand_requests
from fogwire.transport.kafka.lag import report_positions
from fogwire.transport.kafka.reading import Reader
from fogwire.transport.kafka.writing import Writer
from fogwire.transport.link import Delivery, Link, LinkOptions, Trouble
from fogwire.transport.servers import KafkaServer

_PROBE_EVERY_S = 1
_DESCRIBE_EVERY_S = 2.5
_PATIENCE_S = 5
"""For an answer, or for a partition to find its next leader."""
_RETRY_S = 0.1
_SLOW_WRITE_S = 5
_STUCK_WRITE_S = 30

_Result = TypeVar("_Result")


class KafkaLink(Link):
    """A link with a session is a region's. It waits out what would end another, as `trouble`."""

    transport = "kafka"

    def __init__(self, server: KafkaServer, options: LinkOptions) -> None:
        super().__init__(options)
        self._server = server
        self._cluster = Cluster(server)
        self._reader: Reader | None = None
        self._writer = Writer(
            self._cluster,
            patient=bool(options.session),
            on_refusal=lambda letter, cause: self.on_refusal(letter, cause),
        )
        self._heard: dict[str, Address] = {}
        self._transactions = health.Transactions(self._heard)
        self._unfit: Trouble | None = None
        """What the topics' last description showed."""
        self._described_at = 0.0
        self._writing_since: float | None = None
        self._tasks: list[asyncio.Task[None]] = []
        self._acknowledged: dict[str, int] = {}
        self._has_unsent = asyncio.Event()

    def acknowledge(self, deliveries: Iterable[Delivery]) -> None:
        latest = {delivery.address.channel: delivery for delivery in deliveries}
        for delivery in latest.values():
            self._acknowledged[self._server.topic(delivery.address)] = delivery.receipt + 1

    async def catch_up(self) -> float:
        if (reader := self._reader) is None:
            return 0.0
        asked_at = time.monotonic()
        # The very end: what an open transaction hides is still to be read.
        asking = self._patiently(lambda: self._cluster.ends(list(reader.next), committed=False))
        try:
            ends = await self._unless_lost(asking)
        except LinkError as error:
            self._fail(error)
            raise
        took_s = time.monotonic() - asked_at
        await self._until(lambda: reader.has_reached(ends))
        unread = self._unread
        await self._until(lambda: not unread or self._unread is not unread)
        return took_s

    async def _open(self) -> None:
        options, cluster = self.options, self._cluster
        try:
            await cluster.log_in()
            self._heard.update(await cluster.prepare(options.subscriptions))
            await refuse_to_strand_requests(cluster, options.positions, self._heard)
            await self._writer.prepare(options.destinations)
            await self._describe()
            if options.destinations and self._unfit is None:
                await self._writer.start()
            if self._heard:
                self.first_positions = await self._patiently(self._start_reader)
        except (OSError, KafkaError) as error:
            raise explain(self._server, error) from None
        self._review()
        self._spawn(self._write())
        self._spawn(self._probe())
        if self._reader is not None:
            self._spawn(self._read(self._reader))
        if options.session:
            self._acknowledged.update(self.first_positions)
            self._spawn(report_positions(self._server, options.session, self._acknowledged))

    async def _start_reader(self) -> dict[str, int]:
        self._reader = self._reader or Reader(self._cluster, self.options, self._heard)
        return await self._reader.start()

    async def _close(self) -> None:
        for task in self._tasks:
            task.cancel()
        stopping = [part.stop() for part in (self._reader, self._writer) if part is not None]
        try:
            await asyncio.gather(*self._tasks, *stopping, return_exceptions=True)
        finally:
            self._cluster.close()

    def _spawn(self, work: Coroutine[Any, Any, None]) -> None:
        self._tasks.append(asyncio.create_task(work))
        self._tasks[-1].add_done_callback(self._ended)

    def _ended(self, task: "asyncio.Task[None]") -> None:
        if not task.cancelled() and (error := task.exception()) is not None:
            self._fail(explain(self._server, error))

    def _send(self) -> None:
        self._has_unsent.set()

    def _resume_reading(self) -> None:
        self._notify()

    async def _write(self) -> None:
        while await self._has_unsent.wait():
            self._has_unsent.clear()
            await self._until(lambda: self._unfit is None)
            letters = list(self._unsent)
            self._unsent.clear()
            self._writing_since = time.monotonic()
            await self._writer.write(letters)
            self._writing_since = None
            self.confirmed += len(letters)
            self._notify()

    async def _read(self, reader: Reader) -> None:
        while True:
            await self._until(lambda: not self._full)
            try:
                deliveries = await reader.read()
            except TopicAuthorizationFailedError:
                await self._describe()
                if not self.options.session:
                    raise
                await asyncio.sleep(_PROBE_EVERY_S)
                continue
            if self.trouble is not None and deliveries:
                # What has waited behind the trouble must not be turned away for it.
                if self._unfit is not None and self._unfit.kind == "cannot_hear":
                    await self._patiently(self._describe)
                self._review()
            if deliveries:
                self.heard_at = time.monotonic()
                self._unread += deliveries
                self._unread_bytes += sum(len(delivery.payload) for delivery in deliveries)
            self._notify()
            # aiokafka returns what it has fetched without yielding to other tasks.
            await asyncio.sleep(0)

    async def _probe(self) -> None:
        """aiokafka hides a lost connection and retries, so ask Kafka something now and then."""
        while True:
            await asyncio.sleep(_PROBE_EVERY_S)
            await self._patiently(self._look)
            self.heard_at = time.monotonic()
            self._review()
            self._end_if_stuck()

    async def _look(self) -> None:
        cluster = self._cluster
        if self.trouble or time.monotonic() - self._described_at > _DESCRIBE_EVERY_S:
            await self._describe()
        answers = [
            self._server.topic(a) for a in self.options.destinations if a.channel == "decisions"
        ]
        partitions = cluster.partitions({*self._heard, *answers})
        ends = await cluster.ends(partitions, committed=False)
        if self.options.session:
            self._transactions.note(ends, await cluster.ends(partitions, committed=True))

    async def _describe(self) -> None:
        cluster, heard, written = self._cluster, self._heard, self._writer.topics
        for name, topic in (await cluster.describe({*heard, *written})).items():
            if not topic.partitions and topic.operations:
                raise LinkError(f"Kafka at {self._server} no longer has the topic {name}")
        cluster.require_order(heard)
        unfit = health.missing_right(cluster, heard, written)
        if self.options.session:
            unfit = unfit or await health.too_few_replicas(cluster, heard, written)
        elif unfit is not None:
            raise LinkRefusedError(unfit.cause)
        # It may have begun just after the description before.
        since = self._described_at or time.monotonic()
        self._unfit = unfit and dataclasses.replace(unfit, since=since)
        self._described_at = time.monotonic()
        self._notify()

    async def _patiently(self, ask: Callable[[], Awaitable[_Result]]) -> _Result:
        """Ask again while a partition's leader changes. Raise only `LinkError`."""
        began, failure = time.monotonic(), None
        try:
            async with asyncio.timeout(_PATIENCE_S):
                while True:
                    try:
                        if failure is not None:
                            await self._describe()
                        return await ask()
                    except LinkError:
                        raise
                    except (OSError, KafkaError) as error:
                        # A new leader that lacks replicas gives no offsets, and does not say why.
                        unfit = self._unfit
                        failure = LinkError(unfit.cause) if unfit else explain(self._server, error)
                    if self.options.session and time.monotonic() - began > _PROBE_EVERY_S:
                        self._set_trouble(Trouble("cannot_hear", str(failure), self.heard_at))
                    await asyncio.sleep(_RETRY_S)
        except TimeoutError as error:
            raise failure or explain(self._server, error) from None

    def _review(self) -> None:
        if self.options.session:
            held = self._transactions.trouble(self._reader.next if self._reader else {})
            self._set_trouble(self._unfit or held or self._slow_write())

    def _slow_write(self) -> Trouble | None:
        since = self._writing_since
        if since is None:
            return None
        for cause in self._writer.obstacles.values():
            return Trouble("cannot_answer", cause, since)
        if time.monotonic() - since < _SLOW_WRITE_S:
            return None
        cause = f"Kafka at {self._server} has confirmed no message for {_SLOW_WRITE_S} s"
        for topic in health.fewest_in_sync(self._cluster, self._writer.topics):
            cause += f": {topic} lacks replicas, so check its min.insync.replicas"
            break
        return Trouble("cannot_answer", cause, since)

    def _end_if_stuck(self) -> None:
        """With idempotence on, aiokafka retries for ever. A new link cures no known cause."""
        since = self._writing_since
        if since is None or time.monotonic() - since < _STUCK_WRITE_S:
            return
        lacking = health.fewest_in_sync(self._cluster, self._writer.topics)
        if not (self._unfit or self._writer.obstacles or lacking):
            raise LinkError(f"Kafka at {self._server} has confirmed nothing for {_STUCK_WRITE_S} s")
