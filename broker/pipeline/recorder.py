"""A region's side of the journal: it commits each batch, and deletes what is too old to keep."""

import asyncio
import contextlib
from collections.abc import Callable, Mapping, Sequence

from broker.allocator.events import Event
from broker.allocator.records import Progress
from broker.config.model import RegionConfig
from broker.journal import retention
from broker.journal.batch import Batch, unpack
from broker.journal.database import JournalUnavailableError
from broker.journal.journal import Claim, Journal
from broker.journal.schema import MinuteRow
from broker.pipeline.outbox import Outbox
from fogwire.protocol.topics import Transport

_BUSY_EVERY_S = 1.0
"""While there are leases or timers, the time is recorded this often, so that a successor knows
when they stopped, and a bill how far they were held."""
_IDLE_EVERY_S = 5.0
"""A bill becomes final this soon after its period, for one small commit."""
_RETRY_S = 0.25
"""Little beside the time that a database takes to come back, and no load on one that is ill."""
_PRUNE_EVERY_S = 30.0
"""Often enough that each round has little to do."""


class Recorder:
    def __init__(
        self, journal: Journal, region: str, claim: Claim, outboxes: Mapping[Transport, Outbox]
    ) -> None:
        """What the last owner recorded and may not have sent goes into the outboxes."""
        self.epoch = claim.epoch
        self.positions = claim.positions
        """The next Kafka offset of each topic. It is recorded with each batch."""
        self.working = True
        self._journal = journal
        self._region = region
        self._outboxes = outboxes
        self._recorded = claim.snapshot.progress
        self._emptied: dict[Transport, int] = {}
        self._number = claim.outbox[-1].number if claim.outbox else 0
        for row in claim.outbox:
            if row.transport in outboxes:
                outboxes[row.transport].post(row.number, unpack(row))

    def is_due(self, now: float, *, busy: bool) -> bool:
        """Whether to commit, though nothing has happened."""
        age_s = now - self._recorded.now
        return age_s >= _IDLE_EVERY_S or (
            age_s >= _BUSY_EVERY_S and (busy or bool(self._newly_confirmed()))
        )

    async def commit(
        self, events: list[Event], progress: Progress, minutes: Sequence[MinuteRow] = ()
    ) -> None:
        """Record a batch, however long that takes, and only then post its messages."""
        batch = Batch(self._number + 1, events)
        # A lease may date from when another transport was served. Its holder cannot be told.
        for transport in batch.messages.keys() - self._outboxes.keys():
            del batch.messages[transport]
        confirmed = self._newly_confirmed()
        write = batch.as_write(
            self._region, self.epoch, progress, self.positions, confirmed, minutes
        )
        while True:
            try:
                await self._journal.commit(write)
                break
            except JournalUnavailableError:
                self.working = False
                await asyncio.sleep(_RETRY_S)
        self.working = True
        self._number, self._recorded = batch.number, progress
        self._emptied.update(confirmed)
        for transport, messages in batch.messages.items():
            self._outboxes[transport].post(batch.number, messages)

    async def confirm_ownership(self) -> None:
        """Raise `NotOwnerError` if another replica has taken the region."""
        while True:
            with contextlib.suppress(JournalUnavailableError):
                return await self._journal.confirm(self._region, self.epoch)
            await asyncio.sleep(_RETRY_S)

    async def keep_pruning(self, config: Callable[[], RegionConfig]) -> None:
        while True:
            with contextlib.suppress(JournalUnavailableError):
                await self._prune(config(), self._recorded)
            await asyncio.sleep(_PRUNE_EVERY_S)

    async def _prune(self, config: RegionConfig, progress: Progress) -> None:
        database, region = self._journal.database, self._region
        await retention.delete_old_declines(database, region, config.keep_declines_s, progress)
        if config.keep_leases_s is not None:
            await retention.delete_old_leases(database, region, config.keep_leases_s, progress)
        await retention.delete_unused_changes(database, region, progress)
        if config.open_fleet:
            await retention.delete_unused_nodes(database, region)
        await retention.pack_old_plans(database, region)

    def _newly_confirmed(self) -> dict[Transport, int]:
        return {
            transport: number
            for transport, outbox in self._outboxes.items()
            if (number := outbox.confirmed()) > self._emptied.get(transport, 0)
        }
