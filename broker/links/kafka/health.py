"""What keeps a region from hearing or answering on a Kafka cluster that is itself there."""

import time
from collections import deque
from collections.abc import Collection, Iterable, Mapping
from typing import Any, Literal

from aiokafka.protocol.admin import DescribeConfigsRequest

from broker.links.region_link import Trouble
from fogwire.transport.kafka.cluster import Cluster

_OPEN_TOO_LONG_S = 3.0
"""A transaction that ends sooner only delays what is behind it, and no lease expires meanwhile."""
_MOST_NOTES = 100
"""One is taken each second while a transaction is open, and only the first few matter."""
_TOPIC_RESOURCE = 2

_Kind = Literal["cannot_hear", "cannot_answer"]


def missing_right(cluster: Cluster, heard: Iterable[str], written: Iterable[str]) -> Trouble | None:
    if cause := cluster.denied("Read", heard):
        return Trouble("cannot_hear", cause, time.monotonic())
    if cause := cluster.denied("Write", written):
        return Trouble("cannot_answer", cause, time.monotonic())
    return None


def fewest_in_sync(cluster: Cluster, topics: Iterable[str]) -> dict[str, int]:
    """How many replicas are in step, for each topic that lacks some."""
    return {
        topic: min(short)
        for topic in topics
        if (short := [p.in_sync for p in cluster.topics[topic].partitions.values() if p.lacks_some])
    }


async def too_few_replicas(
    cluster: Cluster, heard: Collection[str], written: Iterable[str]
) -> Trouble | None:
    """No one can write to such a topic, so no holder can renew."""
    for topic, in_sync in fewest_in_sync(cluster, [*heard, *written]).items():
        if in_sync < (least := await _least_in_sync(cluster, topic)):
            cause = (
                f"the Kafka topic {topic} takes no messages: {in_sync} of its replicas are in "
                f"sync, and its min.insync.replicas is {least}"
            )
            kind: _Kind = "cannot_hear" if topic in heard else "cannot_answer"
            return Trouble(kind, cause, time.monotonic())
    return None


async def _least_in_sync(cluster: Cluster, topic: str) -> int:
    """The topic's min.insync.replicas, or 0 if we may not read it."""
    if not cluster.topics[topic].allows("DescribeConfigs"):
        return 0
    request = DescribeConfigsRequest([(_TOPIC_RESOURCE, topic, ["min.insync.replicas"])])
    [(*_, entries)] = (await cluster.ask(request)).resources
    return int(entries[0][1]) if entries else 0


class Transactions:
    """An open transaction hides all that follows it in its partition, whoever wrote that."""

    def __init__(self, heard: Collection[str]) -> None:
        self._heard = heard
        self._ends: deque[tuple[float, Mapping[Any, int]]] = deque()
        """The ends that were seen, and when, from the latest that is wholly committed."""
        self._committed: Mapping[Any, int] = {}

    def note(self, ends: Mapping[Any, int], committed: Mapping[Any, int]) -> None:
        self._committed = committed
        if len(self._ends) < _MOST_NOTES or not self._held(ends):
            self._ends.append((time.monotonic(), ends))
        while len(self._ends) > 1 and not self._held(self._ends[1][1]):
            self._ends.popleft()

    def trouble(self, read_to: Mapping[Any, int]) -> Trouble | None:
        """`read_to` shows that a transaction has ended sooner than the next `note` would."""
        for seen_at, ends in self._ends:
            if time.monotonic() - seen_at < _OPEN_TOO_LONG_S:
                break
            for partition in self._held(ends):
                if read_to.get(partition, 0) <= (offset := self._committed[partition]):
                    cause = (
                        f"a client has left a transaction open at offset {offset} of the Kafka "
                        f"topic {partition.topic}, which hides all later messages: end it, or "
                        "wait for its transaction.timeout.ms"
                    )
                    heard = partition.topic in self._heard
                    kind: _Kind = "cannot_hear" if heard else "cannot_answer"
                    return Trouble(kind, cause, self._ends[0][0])
        return None

    def _held(self, ends: Mapping[Any, int]) -> list[Any]:
        return [p for p, end in ends.items() if self._committed.get(p, end) < end]
