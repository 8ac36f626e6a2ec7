"""A link over Kafka."""

import asyncio
import time
from collections.abc import Coroutine, Iterable
from typing import Any

from aiokafka.errors import KafkaError

from fogwire.kafka.cluster import explain, log_in, prepare_topics
from fogwire.kafka.reading import Reader, report_positions
from fogwire.kafka.writing import Writer
from fogwire.link import Delivery, Link, Terms
from fogwire.servers import KafkaServer

_PROBE_EVERY_S = 1
_PROBE_TIMEOUT_S = 5


class KafkaLink(Link):
    transport = "kafka"

    def __init__(self, server: KafkaServer, terms: Terms) -> None:
        super().__init__(terms)
        self._server = server
        self._reader = Reader(server, terms)
        self._writer = Writer(server)
        self._tasks: list[asyncio.Task[None]] = []
        self._acknowledged: dict[str, int] = {}
        self._has_unsent = asyncio.Event()

    def acknowledge(self, deliveries: Iterable[Delivery]) -> None:
        latest = {delivery.address.channel: delivery for delivery in deliveries}
        for delivery in latest.values():
            self._acknowledged[delivery.address.kafka_topic] = delivery.receipt + 1

    async def catch_up(self) -> float:
        asked_at = time.monotonic()
        try:
            ends = await self._unless_lost(self._reader.ends())
        except KafkaError as error:
            failure = explain(self._server, error)
            self._fail(failure)
            raise failure from None
        took_s = time.monotonic() - asked_at
        await self._until(lambda: self._reader.has_reached(ends))
        unread = self._unread
        await self._until(lambda: not unread or self._unread is not unread)
        return took_s

    async def _open(self) -> None:
        server, terms = self._server, self.terms
        try:
            await log_in(server)
            heard = await prepare_topics(server, terms.subscriptions)
            written = await prepare_topics(server, terms.destinations) if terms.destinations else {}
            await self._writer.start({topic: count for topic, (_, count) in written.items()})
            if heard:
                self.first_positions = await self._reader.start(heard)
        except (OSError, KafkaError) as error:
            raise explain(server, error) from None
        self._spawn(self._write())
        if heard:
            self._spawn(self._read())
            self._spawn(self._probe())
        if terms.session:
            self._acknowledged.update(self.first_positions)
            self._spawn(report_positions(server, terms.session, self._acknowledged))

    async def _close(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(
            *self._tasks, self._reader.stop(), self._writer.stop(), return_exceptions=True
        )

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
            letters = list(self._unsent)
            self._unsent.clear()
            await self._writer.write(letters)
            self.confirmed += len(letters)
            self._notify()

    async def _read(self) -> None:
        while True:
            await self._until(lambda: not self._full)
            if deliveries := await self._reader.read():
                self.heard_at = time.monotonic()
                self._unread += deliveries
                self._unread_bytes += sum(len(delivery.payload) for delivery in deliveries)
                # aiokafka returns what it has fetched without yielding to other tasks.
                self._notify()
                await asyncio.sleep(0)
            else:
                self._notify()

    async def _probe(self) -> None:
        """aiokafka hides a lost connection and retries, so ask Kafka something now and then."""
        while True:
            await asyncio.sleep(_PROBE_EVERY_S)
            async with asyncio.timeout(_PROBE_TIMEOUT_S):
                await self._reader.ends()
            self.heard_at = time.monotonic()
