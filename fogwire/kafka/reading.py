"""Reading from Kafka. The reader assigns itself every partition, and joins no group."""

import asyncio
import logging
import time
from collections.abc import Mapping
from typing import Any

from aiokafka import AIOKafkaConsumer, TopicPartition, errors

from fogwire.kafka.cluster import TIMEOUT_S, client_options, stop
from fogwire.link import Delivery, Terms
from fogwire.servers import KafkaServer
from fogwire.topics import ANY, Address

_MAX_RECORDS = 2_000
_POLL_MS = 200
_STEP_MS = 1_000
_COMMIT_EVERY_S = 1
_UNREADABLE = (UnicodeDecodeError, errors.CorruptRecordException, errors.UnsupportedCodecError)

_log = logging.getLogger(__name__)


class Reader:
    def __init__(self, server: KafkaServer, terms: Terms) -> None:
        self._terms = terms
        self._addresses: dict[str, Address] = {}
        self._names: dict[str, set[str]] = {}
        self._next: dict[Any, int] = {}
        self._stepping: list[Any] = []
        self._consumer = AIOKafkaConsumer(
            enable_auto_commit=False,
            auto_offset_reset="none",
            isolation_level="read_committed",
            fetch_max_wait_ms=_POLL_MS,
            **client_options(server),
        )

    async def start(self, topics: Mapping[str, tuple[Address, int]]) -> dict[str, int]:
        """Take up a position in each topic. Return those of the first partitions."""
        self._addresses = {topic: address for topic, (address, _) in topics.items()}
        for address in self._terms.subscriptions:
            self._names.setdefault(address.kafka_topic, set()).add(address.name)
        partitions = [
            TopicPartition(topic, number)
            for topic, (_, count) in topics.items()
            for number in range(count)
        ]
        await self._consumer.start()
        self._consumer.assign(partitions)
        for partition in partitions:
            # With no position and no rule for finding one, aiokafka would report an error.
            self._consumer.seek(partition, 0)
        self._consumer.pause(*partitions)
        starts = await self._consumer.beginning_offsets(partitions)
        for partition, end in (await self._consumer.end_offsets(partitions)).items():
            offset = self._terms.positions.get(partition.topic, end)
            if not starts[partition] <= offset <= end:
                # Past the end, Kafka has lost records or the topic is new. To go back to its start
                # could be to decide old requests again.
                _log.warning(
                    "%s no longer has offset %d; some messages are lost", partition.topic, offset
                )
                offset = min(max(offset, starts[partition]), end)
            self._next[partition] = offset
            self._consumer.seek(partition, offset)
        self._consumer.resume(*partitions)
        return {p.topic: offset for p, offset in self._next.items() if p.partition == 0}

    async def stop(self) -> None:
        await stop(self._consumer)

    async def ends(self) -> dict[Any, int]:
        return dict(await self._consumer.end_offsets(list(self._next)))

    def has_reached(self, ends: Mapping[Any, int]) -> bool:
        return all(self._next[partition] >= end for partition, end in ends.items())

    async def read(self) -> list[Delivery]:
        """What has come, or nothing after a short wait."""
        if self._stepping:
            return await self._step()
        try:
            fetched = await self._consumer.getmany(timeout_ms=_POLL_MS, max_records=_MAX_RECORDS)
        except _UNREADABLE:
            # aiokafka does not say which record it was, and loses those before it.
            self._stepping = list(self._next)
            for partition, offset in self._next.items():
                self._consumer.seek(partition, offset)
            return []
        if not fetched:
            # Transaction markers and deleted records move the position with nothing to read.
            for partition in self._next:
                self._next[partition] = await self._consumer.position(partition)
        return self._deliveries(fetched)

    async def _step(self) -> list[Delivery]:
        """Read one record at a time, to find the one that cannot be read and pass over it."""
        partition = self._stepping[-1]
        try:
            fetched = await self._consumer.getmany(partition, timeout_ms=_STEP_MS, max_records=1)
        except _UNREADABLE:
            offset = self._next[partition]
            self._next[partition] = offset + 1
            self._consumer.seek(partition, offset + 1)
            self._stepping.clear()
            known = self._addresses[partition.topic]
            nameless = Address(known.region, known.channel)
            return [Delivery(nameless, b"", False, offset, time.monotonic())]
        if not fetched:
            self._stepping.pop()
        return self._deliveries(fetched)

    def _deliveries(self, fetched: Mapping[Any, list[Any]]) -> list[Delivery]:
        now = time.monotonic()
        deliveries: list[Delivery] = []
        for partition, records in fetched.items():
            self._next[partition] = records[-1].offset + 1
            senders = {key: self._address(partition.topic, key) for key in {r.key for r in records}}
            deliveries += [
                Delivery(address, record.value or b"", False, record.offset, now)
                for record in records
                if (address := senders[record.key]) is not None
            ]
        return deliveries

    def _address(self, topic: str, key: bytes | None) -> Address | None:
        """The address that a key stands for, or None if no subscription wants it."""
        known = self._addresses[topic]
        if known.channel in ("nodes", "cloud"):
            return known
        try:
            name = (key or b"").decode()
        except UnicodeDecodeError:
            name = ""
        wanted = not self._names[topic].isdisjoint((ANY, name))
        return Address(known.region, known.channel, name) if wanted else None


async def report_positions(server: KafkaServer, group: str, positions: Mapping[str, int]) -> None:
    """Keep committing `positions` under a group id, for lag tools. Nothing depends on it."""
    partitions = [TopicPartition(topic, 0) for topic in positions]
    reported: dict[Any, int] = {}
    warned = False
    while True:
        consumer = AIOKafkaConsumer(
            group_id=group, enable_auto_commit=False, **client_options(server)
        )
        try:
            await consumer.start()
            consumer.assign(partitions)
            consumer.pause(*partitions)
            while True:
                offsets = {partition: positions[partition.topic] for partition in partitions}
                if offsets != reported:
                    async with asyncio.timeout(TIMEOUT_S):
                        await consumer.commit(offsets)
                    reported, warned = offsets, False
                await asyncio.sleep(_COMMIT_EVERY_S)
        except (errors.KafkaError, OSError) as error:
            if not warned:
                _log.warning("cannot commit offsets as %s, so its lag is stale: %r", group, error)
            warned = True
        finally:
            await stop(consumer)
        await asyncio.sleep(5 * _COMMIT_EVERY_S)
