"""A region's link over Kafka. What would end a client's link, it waits out as `trouble`."""

import asyncio
import dataclasses
import time
from collections.abc import Iterable
from typing import Any

from aiokafka.errors import TopicAuthorizationFailedError

from broker.links.kafka import health
from broker.links.kafka.former_prefix import refuse_to_strand_requests
from broker.links.kafka.group_offsets import GroupOffsets
from broker.links.kafka.key_warnings import KeyCheckingReader
from broker.links.kafka.offsets_for_lag_tools import report_positions
from broker.links.kafka.patient_writer import PatientWriter
from broker.links.kafka.seller_group import SellerGroup, someone_answers
from broker.links.region_link import RegionLink, RegionLinkOptions, Trouble
from fogwire.errors import LinkError
from fogwire.transport.kafka.cluster import Cluster
from fogwire.transport.kafka.link import PROBE_EVERY_S, KafkaLink
from fogwire.transport.kafka.reading import Reader
from fogwire.transport.link import Delivery
from fogwire.transport.servers import KafkaServer

_SLOW_WRITE_S = 5
"""Longer than a partition takes to find its next leader."""


class KafkaRegionLink(KafkaLink, RegionLink):
    options: RegionLinkOptions
    _reader: Reader
    _writer: PatientWriter

    def __init__(self, server: KafkaServer, options: RegionLinkOptions) -> None:
        super().__init__(server, options)
        self._writer = PatientWriter(self._cluster, self._report_refusal)
        self._transactions = health.Transactions(self._heard)
        self._topic_trouble: Trouble | None = None
        """What the topics' last description showed."""
        self._acknowledged: dict[str, int] = {}
        # On connections of its own, since a slow commit would hold up the questions behind it.
        self._committing = Cluster(server)
        self._group = SellerGroup(
            self._committing, options.subscriptions[0], options.sellers, self._acknowledged
        )

    def acknowledge(self, deliveries: Iterable[Delivery]) -> None:
        latest = {delivery.address.channel: delivery for delivery in deliveries}
        for delivery in latest.values():
            self._acknowledged[self._server.topic(delivery.address)] = delivery.receipt + 1

    async def catch_up(self) -> float:
        reader, asked_at = self._reader, time.monotonic()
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

    async def _start_clients(self) -> None:
        options = self.options
        await refuse_to_strand_requests(self._cluster, options.positions, self._heard)
        positions = {} if await self._look_for_sellers() else options.positions
        if options.destinations and self._may_write():
            await self._writer.start()
        self._reader = KeyCheckingReader(self._cluster, options.subscriptions, self._heard)
        self.first_positions = await self._patiently(lambda: self._reader.start(positions))
        self._acknowledged.update(self.first_positions)
        await self._group.claim()
        self._start(self._group.keep_posting())
        lag = GroupOffsets(self._committing, options.session)
        self._start(report_positions(lag, self._acknowledged))
        self._review()

    async def _look_for_sellers(self) -> bool:
        """Raise if another service sells. Return whether one has answered what we have not read."""
        sellers, cluster = self.options.sellers, self._cluster
        latest = await self._group.read_latest()
        is_worth_asking = sellers.may_face_old_release and (
            sellers.is_waiting or not (self.options.positions or sellers.is_ours(latest))
        )
        # No one can be reading a topic that we have just made.
        if is_worth_asking and cluster.created.isdisjoint(self._heard):
            region = self.options.subscriptions[0].region
            if await self._patiently(lambda: someone_answers(cluster, region)):
                # It may have posted its first notice meanwhile.
                await self._group.read_latest()
                raise sellers.found(None)
        return sellers.end_quiet_look()

    async def _close(self) -> None:
        try:
            for task in self._tasks:
                task.cancel()
            goodbye = [self._group.say_goodbye()] if self._tasks and self.failure is None else []
            await asyncio.gather(super()._close(), *goodbye)
        finally:
            self._committing.close()

    def _may_write(self) -> bool:
        return self._topic_trouble is None

    async def _fetch(self, reader: Reader) -> list[Delivery]:
        try:
            deliveries = await super()._fetch(reader)
        except TopicAuthorizationFailedError:
            await asyncio.sleep(PROBE_EVERY_S)
            return []
        self.options.sellers.require_awake()
        if self.trouble is not None and deliveries:
            # What has waited behind the trouble must not be turned away for it.
            if self._topic_trouble is not None and self._topic_trouble.kind == "cannot_hear":
                await self._patiently(self._describe)
            self._review()
        return deliveries

    async def _probe(self) -> dict[Any, int]:
        if self.trouble is not None:
            await self._describe()
        ends = await super()._probe()
        self._transactions.note(ends, await self._cluster.ends(ends, committed=True))
        self._review()
        return ends

    def _give_up_writing(self) -> None:
        """Only if the cause is unknown, since a new link cures no known one."""
        lacking = health.fewest_in_sync(self._cluster, self._writer.topics)
        if not (self._topic_trouble or self._writer.obstacles or lacking):
            super()._give_up_writing()

    async def _check_topics(self) -> None:
        topics = self._cluster, self._heard, self._writer.topics
        found = health.missing_right(*topics) or await health.too_few_replicas(*topics)
        # It may have begun just after the description before.
        since = self._described_at or time.monotonic()
        self._topic_trouble = found and dataclasses.replace(found, since=since)
        self._notify()

    def _failed_to_ask(self, error: Exception, waited_s: float) -> LinkError:
        # A new leader that lacks replicas gives no offsets, and does not say why.
        known = self._topic_trouble
        failure = LinkError(known.cause) if known else self._explain(error)
        if waited_s > PROBE_EVERY_S:
            self._set_trouble(Trouble("cannot_hear", str(failure), self.heard_at))
        return failure

    def _review(self) -> None:
        held = self._transactions.trouble(self._reader.next)
        self._set_trouble(self._topic_trouble or held or self._slow_write())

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
