"""Reading a region's records back in order, without holding up its writer."""

import math
from collections.abc import AsyncIterator
from dataclasses import dataclass
from datetime import UTC, datetime

import msgspec

from broker.allocator.records import Change, Decline, Lease, Progress
from broker.errors import BadInputError
from broker.journal.database import PAGE_ROWS, Database
from broker.journal.schema import CHANGES, DECLINES, LEASES


@dataclass(frozen=True)
class Period:
    """From `since` up to but not including `until`, in seconds since the Unix epoch."""

    since: float = -math.inf
    until: float = math.inf

    def __contains__(self, time: float) -> bool:
        # Compared as printed, so that a time copied from the ledger selects its own row.
        return self.since <= round(time, 6) < self.until


async def recorded_regions(database: Database, only: str | None = None) -> dict[str, Progress]:
    rows = await database.fetch("SELECT region, progress FROM fog_regions")
    regions = {name: msgspec.json.decode(text, type=Progress) for name, text in sorted(rows)}
    if only is None:
        return regions
    if only not in regions:
        known = ", ".join(regions) or "none"
        raise BadInputError(f"{database.where} has no region {only!r}; it has {known}")
    return {only: regions[only]}


async def history(
    database: Database, region: str, up_to: int
) -> AsyncIterator[tuple[int, Lease | Decline | Change]]:
    """A region's records in order. A lease comes at its `serial`, and again at its `end_serial`."""
    for after in range(0, up_to, PAGE_ROWS):
        span = (region, after, min(after + PAGE_ROWS, up_to))
        records: list[tuple[int, Lease | Decline | Change]] = []
        for table, kind, order in (
            (CHANGES, Change, "serial"),
            (DECLINES, Decline, "serial"),
            (LEASES, Lease, "serial"),
            (LEASES, Lease, "end_serial"),
        ):
            rows = await database.fetch(
                f"SELECT {order}, {table.columns} FROM {table.name} "
                f"WHERE region = ? AND {order} > ? AND {order} <= ?",
                *span,
            )
            records += [(row[0], kind(*row[1:])) for row in rows]
        for record in sorted(records, key=lambda record: record[0]):
            yield record


def utc(seconds: float) -> datetime:
    return datetime.fromtimestamp(seconds, UTC)
