"""Publishing to Kafka a batch at a time, through an idempotent producer with acks=all."""

import asyncio
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from typing import Any

from aiokafka import AIOKafkaProducer
from aiokafka.partitioner import murmur2
from aiokafka.producer.message_accumulator import BatchBuilder

from fogwire.kafka.cluster import TIMEOUT_S, client_options, prepare_topics, stop
from fogwire.link import Letter
from fogwire.servers import KafkaServer
from fogwire.topics import Address

# Kafka refuses a batch of over 1 MiB by default. A message too large for our batches, such as the
# list of thousands of leases, goes alone and compressed.
_BATCH_BYTES = 128 * 1024
_PLAIN, _GZIP = 0, 1


_Record = tuple[bytes | None, bytes]


class Writer:
    def __init__(self, server: KafkaServer) -> None:
        self._server = server
        self._partitions: dict[str, int] = {}
        self._producer = AIOKafkaProducer(
            enable_idempotence=True, acks="all", **client_options(server)
        )

    async def start(self, partitions: dict[str, int]) -> None:
        self._partitions = partitions
        await self._producer.start()

    async def stop(self) -> None:
        await stop(self._producer)

    async def write(self, letters: Sequence[Letter]) -> None:
        """Return once Kafka holds them all."""
        by_address: dict[Address, tuple[str, bytes | None]] = {
            address: (address.kafka_topic, address.name.encode() or None)
            for address in {address for address, _ in letters}
        }
        if new := [a for a, (topic, _) in by_address.items() if topic not in self._partitions]:
            for topic, (_, count) in (await prepare_topics(self._server, new)).items():
                self._partitions[topic] = count
        by_partition: dict[tuple[str, int], list[_Record]] = {}
        routes = {
            address: (key, by_partition.setdefault((topic, self._partition(topic, key)), []))
            for address, (topic, key) in by_address.items()
        }
        for address, payload in letters:
            key, records = routes[address]
            records.append((key, payload))
        # With idempotence on, aiokafka retries for ever.
        async with asyncio.timeout(2 * TIMEOUT_S):
            sent = [
                await self._producer.send_batch(batch, topic, partition=partition)
                for (topic, partition), records in by_partition.items()
                for batch in _batches(records)
            ]
            await asyncio.gather(*sent)

    def _partition(self, topic: str, key: bytes | None) -> int:
        count = self._partitions[topic]
        return _hash(key) % count if key and count > 1 else 0


@lru_cache(maxsize=4096)
def _hash(key: bytes) -> int:
    """As Kafka's own clients place a key."""
    return int(murmur2(key)) & 0x7FFFFFFF


def _batches(records: Iterable[_Record]) -> Iterator[Any]:
    batch = None
    for key, value in records:
        if batch is None or batch.append(timestamp=None, key=key, value=value) is None:
            if batch is not None:
                yield batch
            # An empty batch takes its first record whatever the size.
            batch = BatchBuilder(_BATCH_BYTES, _GZIP if len(value) > _BATCH_BYTES else _PLAIN)
            batch.append(timestamp=None, key=key, value=value)
    if batch is not None:
        yield batch
