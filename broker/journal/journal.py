"""The journal as the service uses it: claim a region, commit its batches, prune its declines."""

import asyncio
import time
from collections.abc import Callable
from dataclasses import dataclass
from sys import intern
from typing import Any

import msgspec

from broker.allocator.records import (
    Announcement,
    Answer,
    Estimate,
    Lease,
    NodeRecord,
    Progress,
    Setup,
    Snapshot,
)
from broker.journal.database import (
    PAGE_ROWS,
    Database,
    JournalUnavailableError,
    NotOwnerError,
    Write,
)
from broker.journal.schema import (
    ANNOUNCEMENTS,
    CANCELLATIONS,
    DECLINES,
    ESTIMATES,
    LEASES,
    NODES,
    OUTBOX,
    OutboxRow,
)

_SETTLE_S = 1.0
_WHO = "transport, gateway, request_id"
_TERMS = "deadline_ms, max_price, task_digest"


@dataclass(frozen=True)
class Claim:
    """A region as its last owner left it."""

    epoch: int
    snapshot: Snapshot
    positions: dict[str, int]
    outbox: list[OutboxRow]


class Journal:
    def __init__(
        self,
        database: Database,
        on_commit: Callable[[float, JournalUnavailableError | None], None] = lambda *_: None,
    ) -> None:
        """`on_commit` is given the seconds that each commit took, and its error if it failed."""
        self.database = database
        self._on_commit = on_commit
        self._waiting: list[tuple[Write, asyncio.Future[None]]] = []
        self._writer: asyncio.Task[None] | None = None

    async def claim(self, region: str) -> Claim:
        """Start a new epoch, which shuts every earlier owner out, and read the region's state."""
        database = self.database
        if region not in database.held:
            raise NotOwnerError(region)
        await database.execute(
            "INSERT INTO fog_regions VALUES (?, 0, '{}', '{}') ON CONFLICT DO NOTHING", region
        )
        [(past,)] = await database.fetch("SELECT epoch FROM fog_regions WHERE region = ?", region)
        if not await database.execute(
            "UPDATE fog_regions SET epoch = epoch + 1 WHERE region = ? AND epoch = ?", region, past
        ):
            raise NotOwnerError(region)
        [(progress, positions)] = await database.fetch(
            "SELECT progress, positions FROM fog_regions WHERE region = ?", region
        )
        snapshot = await self._snapshot(region, msgspec.json.decode(progress, type=Progress))
        outbox = await database.fetch(
            f"SELECT {OUTBOX.columns} FROM fog_outbox WHERE region = ? ORDER BY number", region
        )
        return Claim(
            past + 1, snapshot, msgspec.json.decode(positions), [OutboxRow(*row) for row in outbox]
        )

    async def confirm(self, region: str, epoch: int) -> None:
        """Raise `NotOwnerError` unless this epoch still owns the region."""
        current = await self.database.fetch(
            "SELECT epoch FROM fog_regions WHERE region = ?", region
        )
        if current != [(epoch,)] or region not in self.database.held:
            raise NotOwnerError(region)

    async def commit(self, write: Write) -> None:
        """Return once the batch is durable. Batches that wait together share one commit."""
        done: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._waiting.append((write, done))
        if self._writer is None or self._writer.done():
            self._writer = asyncio.create_task(self._write_waiting())
        await done

    async def settle(self) -> None:
        """Wait for the commit in progress, if there is one and it is not stuck."""
        if self._writer is not None:
            await asyncio.wait([self._writer], timeout=_SETTLE_S)

    async def prune(self, region: str, before: float, progress: Progress) -> None:
        """Delete old declines and cancellations, except those that are still remembered."""
        for table, remembered_from in (
            (DECLINES, progress.declines_from),
            (CANCELLATIONS, progress.endings_from),
        ):
            oldest = f"SELECT serial FROM {table.name} WHERE region = ? ORDER BY serial"
            statement = (
                f"DELETE FROM {table.name} WHERE region = ? AND serial IN "
                f"({oldest} LIMIT {PAGE_ROWS}) AND at < ? AND serial < ?"
            )
            while await self.database.execute(statement, region, region, before, remembered_from):
                pass

    async def latest_setup(self, region: str) -> Setup | None:
        rows = await self.database.fetch(
            "SELECT body FROM fog_changes WHERE region = ? AND node IS NULL "
            "ORDER BY serial DESC LIMIT 1",
            region,
        )
        return msgspec.json.decode(rows[0][0], type=Setup) if rows else None

    async def live_lease_counts(self) -> dict[str, int]:
        rows = await self.database.fetch(
            "SELECT region, (SELECT count(*) FROM fog_leases AS lease "
            "WHERE lease.region = fog_regions.region AND end_serial IS NULL) FROM fog_regions"
        )
        return {region: count for region, count in rows if count}

    async def _write_waiting(self) -> None:
        while self._waiting:
            group, self._waiting = self._waiting, []
            began = time.monotonic()
            failure: Exception | None = None
            accepted: set[str] = set()
            try:
                accepted = await self.database.write([write for write, _ in group])
                self._on_commit(time.monotonic() - began, None)
            except Exception as error:
                if isinstance(error, JournalUnavailableError):
                    self._on_commit(time.monotonic() - began, error)
                failure = error
            for write, done in group:
                if done.cancelled():
                    continue
                if write.region.region in accepted:
                    done.set_result(None)
                else:
                    done.set_exception(failure or NotOwnerError(write.region.region))

    async def _snapshot(self, region: str, progress: Progress) -> Snapshot:
        fetch = self.database.fetch
        live = await fetch(
            f"SELECT {LEASES.columns} FROM fog_leases WHERE region = ? AND end_serial IS NULL",
            region,
        )
        nodes = await fetch(f"SELECT {NODES.columns} FROM fog_nodes WHERE region = ?", region)
        announcements, estimates = [
            await fetch(f"SELECT {table.columns} FROM {table.name} WHERE region = ?", region)
            for table in (ANNOUNCEMENTS, ESTIMATES)
        ]
        declines = await self._answers(
            f"SELECT serial, {_WHO}, reason, {_TERMS}, NULL, fallback, prefer FROM fog_declines",
            region,
            progress.declines_from,
        )
        endings = await self._answers(
            f"SELECT end_serial, {_WHO}, end_reason, {_TERMS}, lease_id, NULL, prefer "
            "FROM fog_leases",
            region,
            progress.endings_from,
            order="end_serial",
        )
        endings += await self._answers(
            f"SELECT serial, {_WHO}, 'cancelled' FROM fog_cancellations",
            region,
            progress.endings_from,
        )
        return Snapshot(
            progress,
            await self.latest_setup(region),
            sorted((Lease(*row) for row in live), key=lambda lease: lease.serial),
            [NodeRecord(*row) for row in nodes],
            declines,
            sorted(endings, key=lambda answer: answer.serial),
            [Announcement(*row) for row in announcements],
            Estimate(*estimates[0]) if estimates else None,
        )

    async def _answers(
        self, select: str, region: str, first: int, order: str = "serial"
    ) -> list[Answer]:
        answers: list[Answer] = []
        share: Any = intern
        pages = self.database.scan(
            f"{select} WHERE region = ?", region, order=order, after=first - 1
        )
        async for rows in pages:
            answers += [
                Answer(serial, share(transport), share(gateway), request_id, share(reason), *rest)
                for serial, transport, gateway, request_id, reason, *rest in rows
            ]
        return answers
