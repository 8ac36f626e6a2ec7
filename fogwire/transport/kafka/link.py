"""A link over Kafka."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Iterable
from typing import Any, TypeVar

from aiokafka.errors import KafkaError, TopicAuthorizationFailedError

from fogwire.errors import LinkError, LinkRefusedError
from fogwire.protocol.topics import Address
from fogwire.transport.kafka.clients import explain
from fogwire.transport.kafka.cluster import Cluster
from fogwire.transport.kafka.reading import Reader
from fogwire.transport.kafka.writing import Writer
from fogwire.transport.link import Delivery, Link, LinkOptions
from fogwire.transport.servers import KafkaServer

PROBE_EVERY_S = 1
"""A lost cluster is noticed this much later than `_PATIENCE_S`, for one small request each time."""
_DESCRIBE_EVERY_S = 2.5
"""Every third probe, since a description of a large fleet's topics is long."""
_PATIENCE_S = 5
"""For an answer, or for a partition to find its next leader."""
_RETRY_S = 0.1
"""As Kafka's own clients wait between tries."""
_STUCK_WRITE_S = 30
"""Twice a request's time-out, so aiokafka has had its own second try."""

_Result = TypeVar("_Result")


class KafkaLink(Link):
    transport = "kafka"

    def __init__(self, server: KafkaServer, options: LinkOptions) -> None:
        super().__init__(options)
        self._server = server
        self._cluster = Cluster(server)
        self._reader: Reader | None = None
        self._writer = Writer(self._cluster, self._report_refusal)
        self._heard: dict[str, Address] = {}
        self._described_at = 0.0
        self._writing_since: float | None = None
        self._has_unsent = asyncio.Event()

    def acknowledge(self, deliveries: Iterable[Delivery]) -> None:
        """Kafka keeps nothing for a client, which reads each topic from its end."""

    async def _open(self) -> None:
        try:
            await self._cluster.log_in()
            self._heard.update(await self._cluster.prepare(self.options.subscriptions))
            await self._writer.prepare(self.options.destinations)
            await self._describe()
            await self._start_clients()
        except (OSError, KafkaError) as error:
            raise explain(self._server, error) from None
        self._start(self._write())
        self._start(self._keep_probing())
        if self._reader is not None:
            self._start(self._read(self._reader))

    async def _start_clients(self) -> None:
        if self.options.destinations:
            await self._writer.start()
        if self._heard:
            self._reader = reader = Reader(self._cluster, self.options.subscriptions, self._heard)
            await self._patiently(lambda: reader.start({}))

    async def _close(self) -> None:
        for task in self._tasks:
            task.cancel()
        stopping = [part.stop() for part in (self._reader, self._writer) if part is not None]
        try:
            await asyncio.gather(*self._tasks, *stopping, return_exceptions=True)
        finally:
            self._cluster.close()

    def _explain(self, error: BaseException) -> LinkError:
        return explain(self._server, error)

    def _send(self) -> None:
        self._has_unsent.set()

    def _resume_reading(self) -> None:
        self._notify()

    async def _write(self) -> None:
        while await self._has_unsent.wait():
            self._has_unsent.clear()
            await self._until(self._may_write)
            messages = list(self._unsent)
            self._unsent.clear()
            self._writing_since = time.monotonic()
            await self._writer.write(messages)
            self._writing_since = None
            self.confirmed += len(messages)
            self._notify()

    def _may_write(self) -> bool:
        return True

    async def _read(self, reader: Reader) -> None:
        while True:
            await self._until(lambda: not self._full)
            if deliveries := await self._fetch(reader):
                self.heard_at = time.monotonic()
                self._unread += deliveries
                self._unread_bytes += sum([len(delivery.payload) for delivery in deliveries])
            self._notify()
            # aiokafka returns what it has fetched without yielding to other tasks.
            await asyncio.sleep(0)

    async def _fetch(self, reader: Reader) -> list[Delivery]:
        try:
            return await reader.read()
        except TopicAuthorizationFailedError:
            # A description names the topic and the right.
            await self._describe()
            raise

    async def _keep_probing(self) -> None:
        """aiokafka hides a lost connection and retries, so ask Kafka something now and then."""
        while True:
            await asyncio.sleep(PROBE_EVERY_S)
            await self._patiently(self._probe)
            self.heard_at = time.monotonic()
            since = self._writing_since
            if since is not None and self.heard_at - since > _STUCK_WRITE_S:
                self._give_up_writing()

    async def _probe(self) -> dict[Any, int]:
        """Return the ends of the partitions that carry requests and answers."""
        if time.monotonic() - self._described_at > _DESCRIBE_EVERY_S:
            await self._describe()
        answers = [
            self._server.topic(a) for a in self.options.destinations if a.channel == "decisions"
        ]
        partitions = self._cluster.partitions({*self._heard, *answers})
        return await self._cluster.ends(partitions, committed=False)

    def _give_up_writing(self) -> None:
        """With idempotence on, aiokafka retries for ever."""
        raise LinkError(f"Kafka at {self._server} has confirmed nothing for {_STUCK_WRITE_S} s")

    async def _describe(self) -> None:
        described = await self._cluster.describe({*self._heard, *self._writer.topics})
        for name, topic in described.items():
            if not topic.partitions and topic.operations:
                raise LinkError(f"Kafka at {self._server} no longer has the topic {name}")
        self._cluster.require_order(self._heard)
        await self._check_topics()
        self._described_at = time.monotonic()

    async def _check_topics(self) -> None:
        denied = self._cluster.denied
        if cause := denied("Read", self._heard) or denied("Write", self._writer.topics):
            raise LinkRefusedError(cause)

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
                        failure = self._failed_to_ask(error, time.monotonic() - began)
                    await asyncio.sleep(_RETRY_S)
        except TimeoutError as error:
            raise failure or self._explain(error) from None

    def _failed_to_ask(self, error: Exception, waited_s: float) -> LinkError:
        return self._explain(error)
