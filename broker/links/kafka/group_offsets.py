"""Committing and reading a group's offsets, without joining the group."""

from collections.abc import Mapping
from typing import Any

from aiokafka import errors
from aiokafka.protocol.commit import OffsetCommitRequest, OffsetFetchRequest
from aiokafka.protocol.coordination import FindCoordinatorRequest

from fogwire.transport.kafka.cluster import Cluster

FAILURES = (errors.KafkaError, OSError)
_GROUP = 0


class GroupOffsets:
    """Those of each topic's first partition."""

    def __init__(self, cluster: Cluster, group: str) -> None:
        self.group = group
        self._cluster = cluster
        self._coordinator: tuple[str, int] | None = None

    async def commit(self, positions: Mapping[str, int], note: str = "") -> None:
        offsets = [(topic, [(0, offset, note)]) for topic, offset in positions.items()]
        await self._ask(OffsetCommitRequest(self.group, -1, "", -1, offsets))

    async def note(self, topic: str) -> str:
        """What was last committed beside the topic's offset."""
        answer = await self._ask(OffsetFetchRequest(self.group, [(topic, [0])]))
        return next((note or "" for _, [(_, _, note, _)] in answer.topics), "")

    async def _ask(self, request: Any) -> Any:
        # It is found anew after any failure.
        coordinator, self._coordinator = self._coordinator, None
        if coordinator is None:
            await self._cluster.log_in()
            found = await self._cluster.ask(FindCoordinatorRequest(self.group, _GROUP))
            self._check(found.error_code)
            coordinator = found.host, found.port
        answer = await self._cluster.ask(request, coordinator)
        self._check(getattr(answer, "error_code", 0))
        for _, [(*_, code)] in answer.topics:
            self._check(code)
        self._coordinator = coordinator
        return answer

    def _check(self, code: int) -> None:
        if code:
            raise errors.for_code(code)(self.group)
