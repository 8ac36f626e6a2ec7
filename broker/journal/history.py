"""Reading a region's records back in order, without holding up its writer."""

import math
from collections.abc import AsyncIterator
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

import msgspec
from msgspec.structs import replace

from broker.allocator.records import Change, Decline, Lease, Progress
from broker.errors import BadInputError
from broker.journal.database import PAGE_ROWS, Database, Row
from broker.journal.migrations import LONG_LEASE_SERIALS
from broker.journal.plan_compression import unpacked
from broker.journal.retention import deletion_in
from broker.journal.schema import CHANGES, DECLINES, IS_LIVE, LEASES, Deletion, Table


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


class Resumption(msgspec.Struct, frozen=True):
    """What is left of the records up to a deletion: the state in which those after it were made."""

    deletion: Deletion
    changes: list[Change]
    leases: list[Lease]


async def history(
    database: Database, region: str, up_to: int
) -> AsyncIterator[tuple[int, Lease | Decline | Change | Resumption]]:
    """A region's records in order. A lease comes at its `serial`, and again at its `end_serial`.

    A `Resumption` stands for what has been deleted, even while this reads.
    """
    after, deletion = 0, await deletion_in(database, region)
    while after < up_to:
        records: list[tuple[int, Any]] = []
        if deletion is not None and deletion.serial > after:
            whole_from = last = deletion.serial
            changes = await _changes(database, region, 0, last)
            held = await leases_live_at(database, region, LEASES.columns, last)
            leases = [Lease(*row[1:]) for row in held]
            records.append((last, Resumption(deletion, [each for _, each in changes], leases)))
        else:
            whole_from, last = after, min(after + PAGE_ROWS, up_to)
            records += await _changes(database, region, after, last)
            for table in (DECLINES, LEASES):
                records += await _records(database, table, "serial", region, after, last)
            records += await _records(database, LEASES, "end_serial", region, after, last)
        deletion = await deletion_in(database, region)
        if deletion is None or deletion.serial <= whole_from:
            after = last
            for record in sorted(records, key=lambda record: record[0]):
                yield record


async def _changes(
    database: Database, region: str, after: int, last: int
) -> list[tuple[int, Change]]:
    changes = []
    for serial, change in await _records(database, CHANGES, "serial", region, after, last):
        body = change.body if change.node else await unpacked(database, region, change.body)
        if body is not None:
            changes.append((serial, replace(change, body=body)))
    return changes


async def _records(
    database: Database, table: Table, order: str, region: str, after: int, last: int
) -> list[tuple[int, Any]]:
    rows = await database.fetch(
        f"SELECT {order}, {table.columns} FROM {table.name} "
        f"WHERE region = ? AND {order} > ? AND {order} <= ? ORDER BY {order}",
        *(region, after, last),
    )
    return [(row[0], table.record(*row[1:])) for row in rows]


async def leases_live_at(database: Database, region: str, columns: str, serial: int) -> list[Row]:
    """The leases that were held at a serial, in order. Each row begins with the lease's serial."""
    # The `+ 0` keeps a planner from an index that would have it read all of one side.
    select = f"SELECT serial, {columns} FROM fog_leases WHERE region = ? AND serial + 0 <= ? AND"
    rows: dict[int, Row] = {}
    # Live ones first: one that ends meanwhile is then found twice, rather than never.
    for condition, *parameters in (
        (IS_LIVE, region),
        ("end_serial > ? AND end_serial <= ?", serial, serial + LONG_LEASE_SERIALS),
        (f"end_serial - serial > {LONG_LEASE_SERIALS} AND end_serial + 0 > ?", serial),
    ):
        found = await database.fetch(f"{select} {condition}", region, serial, *parameters)
        rows.update({row[0]: row for row in found})
    return [rows[each] for each in sorted(rows)]


async def serials_of(
    database: Database, region: str, progress: Progress, period: Period
) -> tuple[int, int]:
    """Every lease granted in the period has a serial after the first of these, up to the second.

    Nothing that had ended by the first was held or billed in the period.
    """
    slack_s = progress.setback_s + 0.001
    return (
        await _last_grant_before(database, region, progress, period.since - slack_s),
        await _last_grant_before(database, region, progress, period.until + slack_s),
    )


async def _last_grant_before(
    database: Database, region: str, progress: Progress, time: float
) -> int:
    """A bisection, since an index of the times would slow every grant."""
    low, high = 0, progress.serial
    while low < high:
        middle = (low + high + 1) // 2
        rows = await database.fetch(
            "SELECT serial, granted_at FROM fog_leases WHERE region = ? AND serial >= ? "
            "ORDER BY serial LIMIT 1",
            *(region, middle),
        )
        if rows and rows[0][0] <= high and rows[0][1] < time:
            low = rows[0][0]
        else:
            high = middle - 1
    return low


def utc(seconds: float) -> datetime:
    return datetime.fromtimestamp(seconds, UTC)
