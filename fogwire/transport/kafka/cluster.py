"""Asking a Kafka cluster about its topics, over plain connections.

aiokafka's clients hide a lost connection, try silent servers one after another, and give the same
error for every cause. So they only produce and fetch, and start from a server that has answered.
"""

import asyncio
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from aiokafka import TopicPartition, errors
from aiokafka.conn import create_conn
from aiokafka.protocol.admin import CreateTopicsRequest
from aiokafka.protocol.offset import OffsetRequest

from fogwire.errors import LinkError, LinkRefusedError
from fogwire.protocol.topics import ANY, Address
from fogwire.transport.kafka.clients import TIMEOUT_S, connection_options, denial, explain
from fogwire.transport.kafka.metadata import MetadataRequest, Right, Topic, read_topics
from fogwire.transport.servers import KafkaServer

_HEAD_START_S = 0.25
"""How long one server has to answer before the next is tried beside it."""
_AFTER_REFUSAL_S = 2.0
"""Once one has refused our login, a silent one is unlikely to say otherwise."""
_EARLIEST, _LATEST = -2, -1

_Endpoint = tuple[str, int]


class Cluster:
    def __init__(self, server: KafkaServer) -> None:
        self.server = server
        self.topics: dict[str, Topic] = {}
        """As last described."""
        self.created: set[str] = set()
        self._contact = server.bootstrap[0]
        self._brokers: dict[int, _Endpoint] = {}
        self._controller = -1
        self._connections: dict[_Endpoint, Any] = {}

    def client_options(self) -> dict[str, Any]:
        host, port = self._contact
        bootstrap = f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
        return {"bootstrap_servers": bootstrap, **connection_options(self.server)}

    async def log_in(self) -> None:
        """Make the first server that lets us in our contact."""
        waiting = list(
            dict.fromkeys([self._contact, *self.server.bootstrap, *self._brokers.values()])
        )
        tries: dict[asyncio.Task[Any], _Endpoint] = {}
        failure = LinkError("no Kafka server is named")
        try:
            while waiting or tries:
                if waiting:
                    tries[asyncio.create_task(self._connection(waiting[0]))] = waiting[0]
                    del waiting[0]
                refused = isinstance(failure, LinkRefusedError)
                patience_s = _HEAD_START_S if waiting else _AFTER_REFUSAL_S if refused else None
                done, _ = await asyncio.wait(
                    tries, timeout=patience_s, return_when=asyncio.FIRST_COMPLETED
                )
                for task in done:
                    endpoint = tries.pop(task)
                    if (error := task.exception()) is None:
                        self._contact = endpoint
                        return
                    if not isinstance(failure, LinkRefusedError):
                        failure = explain(self.server, error)
                if not done and not waiting:
                    break
        finally:
            for task in tries:
                task.cancel()
            await asyncio.gather(*tries, return_exceptions=True)
        raise failure

    def close(self) -> None:
        while self._connections:
            self._connections.popitem()[1].close()

    async def describe(self, topics: Collection[str] | None) -> dict[str, Topic]:
        """None stands for every topic."""
        request = MetadataRequest(None if topics is None else list(topics))
        try:
            answer = await self.ask(request)
        except (OSError, errors.KafkaConnectionError):
            await self.log_in()
            answer = await self.ask(request)
        self._brokers = {node: (host, port) for node, host, port, _ in answer.brokers}
        self._controller = answer.controller_id
        described = read_topics(answer)
        if topics is not None:
            self.topics.update(described)
        return described

    async def prepare(self, addresses: Iterable[Address]) -> dict[str, Address]:
        """Make the topics that are missing. Return an address of each."""
        wanted = {self.server.topic(a): a for a in await self._spelled_out(addresses)}
        described = await self.describe(wanted)
        if missing := [topic for topic in wanted if not described[topic].partitions]:
            await self._create(missing)
            async with asyncio.timeout(TIMEOUT_S):
                while not all(topic.partitions for topic in (await self.describe(wanted)).values()):
                    await asyncio.sleep(0.05)
        self.require_order(wanted)
        return wanted

    def require_order(self, topics: Mapping[str, Address]) -> None:
        for topic, address in topics.items():
            count = len(self.topics[topic].partitions)
            if count > 1 and address.channel not in ("decisions", "cloud"):
                raise LinkRefusedError(
                    f"the Kafka topic {topic} has {count} partitions, and needs exactly one "
                    "to keep its messages in order: delete it, and create it with one"
                )

    def partitions(self, topics: Iterable[str]) -> list[Any]:
        return [TopicPartition(t, number) for t in topics for number in self.topics[t].partitions]

    async def starts(self, partitions: Collection[Any]) -> dict[Any, int]:
        return await self._offsets(partitions, _EARLIEST, committed=False)

    async def ends(self, partitions: Collection[Any], *, committed: bool) -> dict[Any, int]:
        """`committed` stops short at the first transaction that is still open."""
        return await self._offsets(partitions, _LATEST, committed)

    def denied(self, right: Right, topics: Iterable[str]) -> str | None:
        """Words for the first of the topics whose last description lacked this right."""
        lacking = (topic for topic in topics if not self.topics[topic].allows(right))
        return next((denial(self.server, right, topic) for topic in lacking), None)

    async def ask(self, request: Any, endpoint: _Endpoint | None = None) -> Any:
        """By default, the server that last let us in."""
        return await (await self._connection(endpoint or self._contact)).send(request)

    async def ask_leader(self, partition: Any, request: Any) -> Any:
        return await self.ask(request, self._leader(partition))

    def _leader(self, partition: Any) -> _Endpoint:
        known = self.topics[partition.topic].partitions.get(partition.partition)
        if known is None:
            raise errors.UnknownTopicOrPartitionError(partition.topic)
        if known.leader not in self._brokers:
            raise errors.LeaderNotAvailableError(partition.topic)
        return self._brokers[known.leader]

    async def _offsets(
        self, partitions: Collection[Any], which: int, committed: bool
    ) -> dict[Any, int]:
        by_leader: dict[_Endpoint, dict[str, list[tuple[int, int]]]] = {}
        for partition in partitions:
            topics = by_leader.setdefault(self._leader(partition), {})
            topics.setdefault(partition.topic, []).append((partition.partition, which))
        offsets = {}
        for leader, topics in by_leader.items():
            try:
                answer = await self.ask(OffsetRequest(-1, committed, list(topics.items())), leader)
            except OSError as error:
                lost = f"the leader of {min(topics)}, at {leader[0]}:{leader[1]}, does not answer"
                raise ConnectionError(
                    f"{lost}: is it down, or its advertised address wrong?"
                ) from error
            for topic, found in answer.topics:
                for number, code, _, offset, *_ in found:
                    if code:
                        raise errors.for_code(code)(topic)
                    offsets[TopicPartition(topic, number)] = offset
        return offsets

    async def _spelled_out(self, addresses: Iterable[Address]) -> list[Address]:
        """Each node has a topic of its own, so 'any node' means those that have one now."""
        spelled: list[Address] = []
        for address in addresses:
            if address.channel == "nodes" and address.name == ANY:
                prefix = self.server.topic(address).removesuffix(ANY)
                spelled += [
                    Address(address.region, "nodes", topic.removeprefix(prefix))
                    for topic in await self.describe(None)
                    if topic.startswith(prefix)
                ]
            else:
                spelled.append(address)
        return spelled

    async def _create(self, topics: list[str]) -> None:
        # A replication factor of -1 leaves the choice to the cluster.
        new: list[Any] = [(topic, 1, -1, [], []) for topic in topics]
        controller = self._brokers.get(self._controller, self._contact)
        answer = await self.ask(CreateTopicsRequest(new, TIMEOUT_S * 1000, False), controller)
        for topic, code, *detail in answer.topic_errors:
            error = errors.for_code(code)
            if error is errors.NoError:
                self.created.add(topic)
            if error in (errors.NoError, errors.TopicAlreadyExistsError):
                continue
            cause = detail[0] if detail and detail[0] else error.__name__
            raise (LinkError if error.retriable else LinkRefusedError)(
                f"Kafka at {self.server} would not create the topic {topic} ({cause}): create "
                f"{', '.join(topics[:8])}{' and the rest' if topics[8:] else ''} with one "
                "partition each, and give this user the right to Read or Write them"
            )

    async def _connection(self, endpoint: _Endpoint) -> Any:
        if (known := self._connections.get(endpoint)) is not None and known.connected():
            return known
        connection = await create_conn(*endpoint, **connection_options(self.server))
        if (known := self._connections.get(endpoint)) is not None and known.connected():
            # Another task was quicker.
            connection.close()
            return known
        self._connections[endpoint] = connection
        return connection
