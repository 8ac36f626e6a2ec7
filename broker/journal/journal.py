"""The journal as the service uses it: claim a region, and commit its batches."""

import asyncio
import time
from collections.abc import Callable, Collection
from dataclasses import dataclass

import msgspec

from broker.allocator.answer_cache import MAX_ANSWERS
from broker.allocator.records import (
    Announcement,
    Estimate,
    Lease,
    NodeRecord,
    Progress,
    Setup,
    Snapshot,
)
from broker.journal.answer_reader import AnswerReader, most_answers
from broker.journal.database import (
    Database,
    JournalUnavailableError,
    NotOwnerError,
    Write,
)
from broker.journal.schema import (
    ANNOUNCEMENTS,
    ESTIMATES,
    IS_LIVE,
    LEASES,
    MINUTES,
    NODES,
    OUTBOX,
    MinuteRow,
    OutboxRow,
)

_SETTLE_S = 1.0
"""Far longer than a commit takes, and short enough not to hold up a stop."""
_MOST_FOLLOWED = 2 * MAX_ANSWERS
"""Bounds the memory that a replica spends on the regions of others."""


@dataclass(frozen=True)
class Claim:
    """A region as its last owner left it."""

    epoch: int
    snapshot: Snapshot
    positions: dict[str, int]
    outbox: list[OutboxRow]
    minutes: list[MinuteRow]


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
        self._followed: dict[str, AnswerReader] = {}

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
        minutes = await database.fetch(
            f"SELECT {MINUTES.columns} FROM fog_minutes WHERE region = ? ORDER BY slot", region
        )
        return Claim(
            past + 1,
            snapshot,
            msgspec.json.decode(positions),
            [OutboxRow(*row) for row in outbox],
            [MinuteRow(*row) for row in minutes],
        )

    async def follow(self, regions: Collection[str]) -> None:
        """Keep up with the regions that others own, so that a claim of one is quick."""
        database, room, followed = self.database, _MOST_FOLLOWED, {}
        for region, text in sorted(
            await database.fetch("SELECT region, progress FROM fog_regions")
        ):
            progress = msgspec.json.decode(text, type=Progress)
            # One that has just become ours stays until its claim.
            wanted = region in (self._followed if region in database.held else regions)
            if wanted and most_answers(progress) <= room:
                room -= most_answers(progress)
                followed[region] = progress
        known = self._followed
        self._followed = {r: known.get(r) or AnswerReader(database, r) for r in followed}
        for region, progress in followed.items():
            if remembered := self._followed.get(region):
                await remembered.read_up_to(progress)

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
            f"SELECT {LEASES.columns} FROM fog_leases WHERE region = ? AND {IS_LIVE}",
            *(region, region),
        )
        nodes = await fetch(f"SELECT {NODES.columns} FROM fog_nodes WHERE region = ?", region)
        announcements, estimates = [
            await fetch(f"SELECT {table.columns} FROM {table.name} WHERE region = ?", region)
            for table in (ANNOUNCEMENTS, ESTIMATES)
        ]
        remembered = self._followed.pop(region, None) or AnswerReader(self.database, region)
        await remembered.read_up_to(progress)
        return Snapshot(
            progress,
            await self.latest_setup(region),
            sorted((Lease(*row) for row in live), key=lambda lease: lease.serial),
            [NodeRecord(*row) for row in nodes],
            list(remembered.declines),
            list(remembered.endings),
            [Announcement(*row) for row in announcements],
            Estimate(*estimates[0]) if estimates else None,
        )
