"""The answers that a region remembers, as the journal has them.

They are most of what a takeover reads. Each is written once, in the order of its serial, so a
standby can read them as they come, and has little left to read when it takes the region.
"""

import asyncio
from collections import deque
from operator import attrgetter
from sys import intern
from typing import Any

from broker.allocator.answer_cache import MAX_ANSWERS
from broker.allocator.records import Answer, Progress
from broker.journal.database import Database

_WHO = "transport, gateway, request_id"
_TERMS = "deadline_ms, max_price, task_digest"
_DECLINES = f"SELECT serial, {_WHO}, reason, {_TERMS}, NULL, fallback, prefer FROM fog_declines"
_ENDINGS = (
    f"SELECT end_serial, {_WHO}, end_reason, {_TERMS}, lease_id, NULL, prefer, "
    "end_cause, end_detail FROM fog_leases"
)
_CANCELLATIONS = f"SELECT serial, {_WHO}, 'cancelled' FROM fog_cancellations"


def most_answers(progress: Progress) -> int:
    oldest = min(progress.declines_from, progress.endings_from)
    return min(progress.serial + 1 - oldest, MAX_ANSWERS)


class AnswerReader:
    def __init__(self, database: Database, region: str) -> None:
        self.declines: deque[Answer] = deque()
        self.endings: deque[Answer] = deque()
        self._database = database
        self._region = region
        self._opening = database.openings
        self._read_to = -1
        self._turn = asyncio.Lock()

    async def read_up_to(self, progress: Progress) -> None:
        async with self._turn:
            if self._opening != self._database.openings:
                # It may be another server now, which lacks the latest of these.
                self._opening, self._read_to = self._database.openings, -1
                self.declines, self.endings = deque(), deque()
            if progress.serial > self._read_to:
                last, first = progress.serial, progress.endings_from
                declines = await self._read(_DECLINES, "serial", progress.declines_from, last)
                endings = await self._read(_ENDINGS, "end_serial", first, last)
                cancellations = await self._read(_CANCELLATIONS, "serial", first, last)
                self.declines += declines
                self.endings += sorted(endings + cancellations, key=attrgetter("serial"))
                self._read_to = last
            _forget(self.declines, progress.declines_from)
            _forget(self.endings, progress.endings_from)

    async def _read(self, select: str, order: str, first: int, last: int) -> list[Answer]:
        answers: list[Answer] = []
        share: Any = intern
        pages = self._database.scan(
            f"{select} WHERE region = ? AND {order} <= ?",
            *(self._region, last),
            order=order,
            after=max(first - 1, self._read_to),
        )
        async for rows in pages:
            answers += [
                Answer(serial, share(transport), share(gateway), request_id, share(reason), *rest)
                for serial, transport, gateway, request_id, reason, *rest in rows
            ]
        return answers


def _forget(answers: deque[Answer], first: int) -> None:
    while answers and answers[0].serial < first:
        answers.popleft()
