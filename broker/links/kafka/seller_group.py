"""Sellers' notices on Kafka, kept beside the offsets of the group `fogbroker.REGION.seller`.

A service may not write the topics that it reads, but it may commit. The group holds one notice,
which each commit replaces. Of two that find it free and commit together, only the later reads its
own notice back after a pause. Where the group cannot be used, the region sells unguarded.
"""

import asyncio
import contextlib
import logging
import secrets
from collections.abc import Iterator, Mapping

import msgspec
from aiokafka.errors import GroupAuthorizationFailedError, TopicAuthorizationFailedError

from broker.links.kafka.group_offsets import FAILURES, GroupOffsets
from broker.links.other_sellers import (
    LOOK_EVERY_S,
    NAME,
    Notice,
    OtherSellerError,
    SellerState,
    SellerWatch,
    new_question,
    read_notice,
)
from fogwire.protocol.topics import Address
from fogwire.transport.kafka.cluster import Cluster
from fogwire.transport.kafka.writing import Writer

_PATIENCE_S, _RETRY_S = 5.0, 0.1
"""A new cluster takes a second or two to make the topic that holds commits."""
_SETTLE_S = 0.5
"""Far longer than another takes from reading the notice to committing its own."""
_ANSWER_S = 1.0
"""For a seller that posts no notices to answer a question, or any request."""
_GOODBYE_S = 0.3
"""A goodbye that fails only makes another journal wait, so it must not hold up an exit."""

_log = logging.getLogger(__name__)


async def someone_answers(cluster: Cluster, region: str) -> bool:
    """Whether the topic of decisions grows, though we say nothing there."""
    asked, answers = Address(region, "requests", NAME), Address(region, "decisions")
    partitions = cluster.partitions([cluster.server.topic(answers)])
    before = await cluster.ends(partitions, committed=False)
    if cluster.denied("Write", [cluster.server.topic(asked)]) is None:
        writer = Writer(cluster, lambda *_: None)
        try:
            await writer.write([(asked, new_question()[0])])
        finally:
            await writer.stop()
    await asyncio.sleep(_ANSWER_S)
    return await cluster.ends(partitions, committed=False) != before


class SellerGroup:
    def __init__(
        self, cluster: Cluster, heard: Address, watch: SellerWatch, positions: Mapping[str, int]
    ) -> None:
        """`positions` is read at each commit, so that lag tools show this group no lag either."""
        self._offsets = GroupOffsets(cluster, f"fogbroker.{heard.region}.seller")
        self._topic = cluster.server.topic(heard)
        self._watch = watch
        self._positions = positions
        self._link, self._sent = secrets.token_hex(8), 0

    async def read_latest(self) -> Notice | None:
        """Raise `OtherSellerError` if it shows that another is alive."""
        self._watch.read_latest(notice := await self._read_patiently())
        return notice

    async def _read_patiently(self) -> Notice | None:
        failure: Exception = TimeoutError()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_PATIENCE_S):
                while True:
                    try:
                        return await self._read()
                    except (GroupAuthorizationFailedError, TopicAuthorizationFailedError) as error:
                        failure = error
                        break
                    except FAILURES as error:
                        failure = error
                    await asyncio.sleep(_RETRY_S)
        _log.warning(
            "cannot read the offsets of the group %s (%r), so an idle service with another journal "
            "would go unnoticed: give this user the right to Read that group",
            self._offsets.group,
            failure,
        )
        return None

    async def claim(self) -> None:
        with _unless_it_fails():
            async with asyncio.timeout(_PATIENCE_S):
                # Again, so that the reading and the commit are close together.
                self._watch.read_latest(latest := await self._read())
                await self._post("selling")
                if not self._watch.is_ours(latest):
                    await asyncio.sleep(_SETTLE_S)
                    await self._require_ours()
        self._watch.begin_selling()

    async def keep_posting(self) -> None:
        while True:
            await asyncio.sleep(LOOK_EVERY_S)
            self._watch.require_awake()
            with _unless_it_fails():
                async with asyncio.timeout(_PATIENCE_S):
                    await self._require_ours()
                    await self._post("selling")

    async def say_goodbye(self) -> None:
        with _unless_it_fails():
            async with asyncio.timeout(_GOODBYE_S):
                if (notice := await self._read()) and notice.link == self._link:
                    await self._post("gone")

    async def _require_ours(self) -> None:
        notice = await self._read()
        if notice and notice.state == "selling" and not self._watch.is_ours(notice):
            raise self._watch.found(notice)

    async def _read(self) -> Notice | None:
        return read_notice(await self._offsets.note(self._topic))

    async def _post(self, state: SellerState) -> None:
        self._sent += 1
        notice = Notice(self._link, self._sent, self._watch.journal_id, self._watch.copy, state)
        await self._offsets.commit(self._positions, msgspec.json.encode(notice).decode())


@contextlib.contextmanager
def _unless_it_fails() -> Iterator[None]:
    try:
        yield
    except OtherSellerError:
        raise
    except FAILURES:
        pass
