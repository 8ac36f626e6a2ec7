"""Committing a region's read positions under a group id, for lag tools. Nothing depends on it."""

import asyncio
import logging
from collections.abc import Mapping

from broker.links.kafka.group_offsets import FAILURES, GroupOffsets

_COMMIT_EVERY_S = 1
"""More often than any lag tool looks."""
_TRIES = 3
"""A new cluster takes a moment to make the topic that holds commits."""
_RETRY_S = 5
"""Kafka logs each refusal."""

_log = logging.getLogger(__name__)


async def report_positions(offsets: GroupOffsets, positions: Mapping[str, int]) -> None:
    reported: dict[str, int] = {}
    failures = 0
    while True:
        await asyncio.sleep(_COMMIT_EVERY_S if failures < _TRIES else _RETRY_S)
        if (latest := dict(positions)) == reported:
            continue
        try:
            await offsets.commit(latest)
            reported, failures = latest, 0
        except FAILURES as error:
            failures += 1
            if failures == _TRIES:
                _log.warning(
                    "cannot commit offsets as %s, so its lag is stale: %r", offsets.group, error
                )
