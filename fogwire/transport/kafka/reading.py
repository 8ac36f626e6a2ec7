"""Reading from Kafka. The reader assigns itself every partition, and joins no group."""

import logging
import time
from collections.abc import Mapping, Sequence
from typing import Any

from aiokafka import AIOKafkaConsumer

from fogwire.protocol.topics import ANY, Address
from fogwire.transport.kafka.clients import stop
from fogwire.transport.kafka.cluster import Cluster
from fogwire.transport.kafka.unreadable_batches import UNREADABLE, salvage
from fogwire.transport.link import Delivery

_MAX_RECORDS = 2_000
"""A few milliseconds of unpacking, after which other tasks get their turn."""
_POLL_MS = 200
"""A fetch returns as soon as there is a record, so this only paces an idle reader."""

_log = logging.getLogger(__name__)


class Reader:
    def __init__(
        self, cluster: Cluster, subscriptions: Sequence[Address], topics: Mapping[str, Address]
    ) -> None:
        self.topics = topics
        self.next: dict[Any, int] = {}
        """The offset to read next, by partition."""
        self._cluster = cluster
        self._names: dict[str, set[str]] = {}
        for address in subscriptions:
            self._names.setdefault(cluster.server.topic(address), set()).add(address.name)
        self._looked_at = 0.0
        self._consumer = AIOKafkaConsumer(
            enable_auto_commit=False,
            auto_offset_reset="none",
            isolation_level="read_committed",
            fetch_max_wait_ms=_POLL_MS,
            **cluster.client_options(),
        )

    async def start(self, positions: Mapping[str, int]) -> dict[str, int]:
        """Begin at these offsets, and in any other topic at its end. Return where it began."""
        partitions = self._cluster.partitions(self.topics)
        starts = await self._cluster.starts(partitions)
        for partition, end in (await self._cluster.ends(partitions, committed=True)).items():
            offset = positions.get(partition.topic, end)
            if not starts[partition] <= offset <= end:
                # Past the end, Kafka has lost records or the topic is new. To go back to its start
                # could be to decide old requests again.
                _log.warning(
                    "%s no longer has offset %d; some messages are lost", partition.topic, offset
                )
                offset = min(max(offset, starts[partition]), end)
            self.next[partition] = offset
        await self._consumer.start()
        self._assign()
        return {p.topic: offset for p, offset in self.next.items() if p.partition == 0}

    async def stop(self) -> None:
        await stop(self._consumer)

    def has_reached(self, ends: Mapping[Any, int]) -> bool:
        return all(self.next[partition] >= end for partition, end in ends.items())

    async def read(self) -> list[Delivery]:
        """What has come, or nothing after a short wait."""
        try:
            fetched = await self._consumer.getmany(timeout_ms=_POLL_MS, max_records=_MAX_RECORDS)
        except UNREADABLE:
            return await self._salvage()
        deliveries = self._deliveries(fetched)
        if not fetched or time.monotonic() - self._looked_at > _POLL_MS / 1000:
            self._looked_at = time.monotonic()
            # Transaction markers and deleted records move the position with nothing to read.
            for partition in self.next:
                self.next[partition] = await self._consumer.position(partition)
            self._follow_partitions()
        return deliveries

    def _follow_partitions(self) -> None:
        """All that an added partition holds is newer than this reader."""
        if added := set(self._cluster.partitions(self.topics)) - self.next.keys():
            self.next.update(dict.fromkeys(added, 0))
            self._assign()

    def _assign(self) -> None:
        self._consumer.assign(list(self.next))
        for partition, offset in self.next.items():
            self._consumer.seek(partition, offset)

    async def _salvage(self) -> list[Delivery]:
        """aiokafka does not say which record it could not read, and drops those around it."""
        found = {p: await salvage(self._cluster, p, offset) for p, offset in self.next.items()}
        deliveries = self._deliveries({p: records for p, (records, _) in found.items() if records})
        for partition, (_, offset) in found.items():
            self.next[partition] = offset
            self._consumer.seek(partition, offset)
        return deliveries

    def _deliveries(self, fetched: Mapping[Any, list[Any]]) -> list[Delivery]:
        now = time.monotonic()
        deliveries: list[Delivery] = []
        for partition, records in fetched.items():
            self.next[partition] = records[-1].offset + 1
            senders = {key: self._address(partition.topic, key) for key in {r.key for r in records}}
            deliveries += [
                Delivery(address, record.value or b"", False, record.offset, now)
                for record in records
                if (address := senders[record.key]) is not None
            ]
        return deliveries

    def _address(self, topic: str, key: bytes | None) -> Address | None:
        """The address that a key stands for, or None if no subscription wants it."""
        known = self.topics[topic]
        if known.channel in ("nodes", "cloud"):
            return known
        try:
            name = (key or b"").decode()
        except UnicodeDecodeError:
            name = ""
        wanted = not self._names[topic].isdisjoint((ANY, name))
        return Address(known.region, known.channel, name) if wanted else None
