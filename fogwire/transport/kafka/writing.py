"""Publishing to Kafka a batch at a time, through an idempotent producer with acks=all."""

import asyncio
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

from aiokafka import AIOKafkaProducer, TopicPartition, errors
from aiokafka.partitioner import murmur2
from aiokafka.producer.message_accumulator import BatchBuilder

from fogwire.errors import LinkRefusedError
from fogwire.protocol.topics import Address
from fogwire.transport.kafka.clients import denial, stop
from fogwire.transport.kafka.cluster import Cluster
from fogwire.transport.link import Outgoing

# Kafka refuses a batch of over 1 MiB by default. A message too large for our batches, such as the
# list of thousands of leases, goes alone and compressed.
_BATCH_BYTES = 128 * 1024
_PLAIN, _GZIP = 0, 1
_ORDINARY_BYTES = 2_048
"""A topic that refuses an answer of this size would refuse grants, and is itself at fault."""
_REFUSALS = {
    errors.MessageSizeTooLargeError: "as too large: raise its max.message.bytes",
    errors.RecordListTooLargeError: "as too large: raise its segment.bytes",
}

_Record = tuple[bytes | None, Outgoing]


class Writer:
    def __init__(self, cluster: Cluster, on_refusal: Callable[[Outgoing, str], None]) -> None:
        self._cluster = cluster
        self._on_refusal = on_refusal
        # Kept as first seen. Readers that are slow to find an added partition get until our next
        # connection.
        self._partitions: dict[str, int] = {}
        self._producer: Any = None

    async def start(self) -> None:
        """Kafka lets only a user who may write to some topic start an idempotent producer."""
        options = self._cluster.client_options()
        self._producer = AIOKafkaProducer(enable_idempotence=True, acks="all", **options)
        await self._producer.start()

    async def stop(self) -> None:
        if self._producer is not None:
            await stop(self._producer)

    @property
    def topics(self) -> list[str]:
        return list(self._partitions)

    async def prepare(self, addresses: Sequence[Address]) -> None:
        for topic in await self._cluster.prepare(addresses):
            self._partitions.setdefault(topic, len(self._cluster.topics[topic].partitions))

    async def write(self, messages: Sequence[Outgoing]) -> None:
        """Return once Kafka holds all that it will ever take."""
        topic_of = self._cluster.server.topic
        topics = {address: topic_of(address) for address in {address for address, _ in messages}}
        if new := [address for address, topic in topics.items() if topic not in self._partitions]:
            await self.prepare(new)
        if self._producer is None:
            await self.start()
        by_partition: dict[Any, list[_Record]] = {}
        routes = {}
        for address, topic in topics.items():
            key = address.name.encode() or None
            routes[address] = key, by_partition.setdefault(self._partition(topic, key), [])
        for message in messages:
            key, records = routes[message[0]]
            records.append((key, message))
        # A batch that follows a refused one would be out of sequence, so each partition has one
        # on its way at a time.
        sending = [asyncio.ensure_future(self._send_all(*each)) for each in by_partition.items()]
        try:
            await asyncio.gather(*sending)
        finally:
            for task in sending:
                task.cancel()

    def _partition(self, topic: str, key: bytes | None) -> Any:
        count = self._partitions[topic]
        return TopicPartition(topic, _hash(key) % count if key and count > 1 else 0)

    async def _send_all(self, partition: Any, records: list[_Record]) -> None:
        server, sent, most = self._cluster.server, 0, len(records)
        while sent < len(records):
            batch = _batch(records[sent : sent + most])
            count = batch.record_count()
            try:
                await self._send(partition, batch)
            except errors.TopicAuthorizationFailedError:
                await self._meet_obstacle(partition, denial(server, "Write", partition.topic))
                continue
            except errors.UnknownError:
                # Also aiokafka's name for INVALID_RECORD, as a compacted topic gives for no key.
                advice = "check that its cleanup.policy is delete, and Kafka's log"
                cause = f"the topic {partition.topic} takes nothing: {advice}"
                await self._meet_obstacle(partition, cause)
                continue
            except tuple(_REFUSALS) as error:
                if count > 1:
                    most = count // 2
                    continue
                address, payload = message = records[sent][1]
                cause = f"the Kafka topic {partition.topic} refuses it {_REFUSALS[type(error)]}"
                if address.channel == "decisions" and len(payload) <= _ORDINARY_BYTES:
                    await self._meet_obstacle(partition, f"an answer cannot be sent: {cause}")
                    continue
                self._on_refusal(message, cause)
            sent += count
            most += count

    async def _send(self, partition: Any, batch: Any) -> None:
        numbering = self._producer._txn_manager
        first = numbering.sequence_number(partition)
        try:
            await (
                await self._producer.send_batch(
                    batch, partition.topic, partition=partition.partition
                )
            )
        except (errors.TopicAuthorizationFailedError, errors.UnknownError, *_REFUSALS):
            # aiokafka counts a refused batch as sent, and Kafka would refuse all that follow.
            spent = numbering.sequence_number(partition) - first
            numbering.increment_sequence_number(partition, -spent)
            raise

    async def _meet_obstacle(self, partition: Any, cause: str) -> None:
        """The partition takes nothing. If this returns, the batch is tried again."""
        raise LinkRefusedError(cause)


@lru_cache(maxsize=4096)
def _hash(key: bytes) -> int:
    """As Kafka's own clients place a key."""
    return int(murmur2(key)) & 0x7FFFFFFF


def _batch(records: Sequence[_Record]) -> Any:
    """As many of the first records as fit. An empty batch takes one whatever its size."""
    batch = BatchBuilder(_BATCH_BYTES, _GZIP if len(records[0][1][1]) > _BATCH_BYTES else _PLAIN)
    for key, (_, payload) in records:
        if batch.append(timestamp=None, key=key, value=payload) is None:
            break
    return batch
