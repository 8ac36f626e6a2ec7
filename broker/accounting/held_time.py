"""How far a region's leases are known to have been held, by what its journal shows."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from broker.accounting.lease_costs import ALL_TIME_US, BilledLease, Part, Span, part_of
from broker.allocator import charges
from broker.allocator.records import NodeRecord, Progress
from broker.journal.database import Database
from broker.journal.journal import Journal
from broker.journal.schema import NODES


@dataclass(frozen=True)
class HeldTime:
    database: Database
    region: str
    progress: Progress
    timeouts_s: dict[str, float]

    @classmethod
    async def read(cls, database: Database, region: str, progress: Progress) -> Self:
        """Read it before the leases, so that it claims no more than is true of them."""
        select = f"SELECT {NODES.columns} FROM fog_nodes WHERE region = ?"
        nodes = [NodeRecord(*row) for row in await database.fetch(select, region)]
        setup = await Journal(database).latest_setup(region)
        timeouts_s = {each.node: (setup and each.timeout_s(setup.config)) or 0.0 for each in nodes}
        return cls(database, region, progress, timeouts_s)

    async def parts(
        self, leases: Sequence[BilledLease], period_us: Span = ALL_TIME_US
    ) -> list[tuple[BilledLease, Part]]:
        """What falls in the period, of those that have anything there. A live one's is so far."""
        spans = await self._earlier_spans([each.serial for each in leases if each.earlier_us])
        return [
            (lease, part)
            for lease in leases
            if (part := part_of(lease, self._stop(lease), period_us, spans.get(lease.serial, ())))
        ]

    def is_settled(self, lease: BilledLease, until_us: int) -> bool:
        """Whether nothing that may yet befall a live lease can change its charge up to a time."""
        doubt_s = 0.0 if lease.period_s is None else self.timeouts_s.get(lease.node, 0.0)
        now = charges.on_its_clock(lease, self.progress.wall, self.progress.clock_offset_s)
        if charges.is_free(lease):
            sure = max(now, charges.span_start(lease))
        else:
            # Its node may yet be found to have been silent for all of its time-out.
            sure = self._stop(lease, doubt_s)
            billed_s = lease.earlier_us / 1e6 + sure - charges.span_start(lease)
            if sure >= (lease.broken_at or math.inf) and billed_s >= charges.minimum_s(lease):
                # Whether it recovers or ends, nothing is added to the time since it broke.
                sure = now
        return charges.microseconds(sure) >= until_us

    def _stop(self, lease: BilledLease, doubt_s: float = 0.0) -> float:
        if lease.ended_at is not None:
            return lease.ended_at if lease.billed_until is None else lease.billed_until
        return charges.span_stop(lease, self.progress.wall - doubt_s, self.progress.clock_offset_s)

    async def _earlier_spans(self, serials: list[int]) -> dict[int, list[Span]]:
        spans = defaultdict(list)
        if serials:
            for serial, *span in await self.database.fetch(
                "SELECT serial, from_us, until_us FROM fog_spans WHERE region = ? "
                f"AND serial IN ({', '.join('?' * len(serials))}) ORDER BY serial, from_us",
                *(self.region, *serials),
            ):
                spans[serial].append((span[0], span[1]))
        return spans
