"""Committing a region's read positions under a group id, for lag tools. Nothing depends on it."""

import asyncio
import logging
from collections.abc import Mapping

from aiokafka import errors
from aiokafka.protocol.commit import OffsetCommitRequest
from aiokafka.protocol.coordination import FindCoordinatorRequest

from fogwire.transport.kafka.cluster import Cluster
from fogwire.transport.servers import KafkaServer

_COMMIT_EVERY_S = 1
_GROUP = 0

_log = logging.getLogger(__name__)


async def report_positions(server: KafkaServer, group: str, positions: Mapping[str, int]) -> None:
    # On connections of its own, since a slow commit would hold up the questions behind it.
    cluster = Cluster(server)
    reported: dict[str, int] = {}
    failures = 0
    try:
        while True:
            await asyncio.sleep(_COMMIT_EVERY_S)
            if (latest := dict(positions)) == reported:
                continue
            try:
                await _commit(cluster, group, latest)
                reported, failures = latest, 0
            except (errors.KafkaError, OSError) as error:
                # A new cluster takes a moment to make the topic that holds commits.
                failures += 1
                if failures == 3:
                    _log.warning(
                        "cannot commit offsets as %s, so its lag is stale: %r", group, error
                    )
                if failures >= 3:
                    await asyncio.sleep(5 * _COMMIT_EVERY_S)
    finally:
        cluster.close()


async def _commit(cluster: Cluster, group: str, positions: Mapping[str, int]) -> None:
    """Commit the offsets of first partitions, without joining the group."""
    await cluster.log_in()
    found = await cluster.ask(FindCoordinatorRequest(group, _GROUP))
    if found.error_code:
        raise errors.for_code(found.error_code)(group)
    offsets = [(topic, [(0, offset, "")]) for topic, offset in positions.items()]
    request = OffsetCommitRequest(group, -1, "", -1, offsets)
    for topic, [(_, code)] in (await cluster.ask(request, (found.host, found.port))).topics:
        if code:
            raise errors.for_code(code)(topic)
