"""A region's answers are recorded, so it keeps trying a topic that takes none of them."""

import asyncio
from collections.abc import Callable
from typing import Any

from fogwire.transport.kafka.cluster import Cluster
from fogwire.transport.kafka.writing import Writer
from fogwire.transport.link import Outgoing

_RETRY_S = 1.0
"""What stands in the way is a setting or a right, which a person must change."""


class PatientWriter(Writer):
    def __init__(self, cluster: Cluster, on_refusal: Callable[[Outgoing, str], None]) -> None:
        super().__init__(cluster, on_refusal)
        self.obstacles: dict[Any, str] = {}
        """Why it is waiting, by partition."""

    async def _send(self, partition: Any, batch: Any) -> None:
        await super()._send(partition, batch)
        self.obstacles.pop(partition, None)

    async def _meet_obstacle(self, partition: Any, cause: str) -> None:
        self.obstacles[partition] = cause
        await asyncio.sleep(_RETRY_S)
