"""Keeping the journal small: deleting old records, and the changes that only they needed.

Leases go in the order in which they ended. Those that were live at the last of these endings are
therefore all kept, and the audit can begin there. Nothing goes on the word of a clock that has
just stepped, or while the region remembers it in order to answer a repeat.
"""

import asyncio
from collections.abc import Iterable
from itertools import takewhile
from typing import TypeVar

from broker.allocator.clock_doubts import DOUBT_S, ClockDoubts
from broker.allocator.records import FORGOTTEN, Progress
from broker.journal.database import PAGE_ROWS, Database
from broker.journal.plan_compression import delete_unused_bases, pack_plan
from broker.journal.schema import CANCELLATIONS, DECLINES, DELETIONS, Deletion

_Key = TypeVar("_Key")

_ROWS_AT_ONCE = 500
"""A region's next commit waits for one such statement at most."""
_REST_S = 0.02
"""Between two plans, so that to pack an earlier version's thousands takes little of the core."""
_NOTE_DELETION = """
    INSERT INTO fog_deletions VALUES (?, ?, ?) ON CONFLICT (region) DO UPDATE
    SET serial = excluded.serial, until = CASE WHEN excluded.until > fog_deletions.until
        THEN excluded.until ELSE fog_deletions.until END
    WHERE excluded.serial > fog_deletions.serial"""
_ENDED_BETWEEN = "FROM fog_leases WHERE region = ? AND end_serial > ? AND end_serial <= ?"
_WITH_NEXT_GRANT = """
    SELECT serial, node, (
        SELECT min(serial) FROM fog_leases
        WHERE region = fog_changes.region AND serial > fog_changes.serial
    ) FROM fog_changes WHERE region = ? AND serial <= ?"""


async def deletion_in(database: Database, region: str) -> Deletion | None:
    rows = await database.fetch(
        f"SELECT {DELETIONS.columns} FROM fog_deletions WHERE region = ?", region
    )
    return Deletion(*rows[0]) if rows else None


def sure_time(progress: Progress) -> float:
    return ClockDoubts(progress.doubted_steps).sure_time(progress.now, progress.wall)


async def delete_old_declines(
    database: Database, region: str, keep_s: float, progress: Progress
) -> None:
    """And cancellations."""
    before = sure_time(progress) - keep_s
    # What was dated by a clock that was far ahead would otherwise hold up all that came after it.
    beyond = ClockDoubts(progress.doubted_steps).booking_time(progress.now, progress.wall) + DOUBT_S
    for table, remembered_from in (
        (DECLINES, progress.declines_from),
        (CANCELLATIONS, progress.endings_from),
    ):
        oldest = f"SELECT serial FROM {table.name} WHERE region = ? ORDER BY serial"
        # With `serial IN`, PostgreSQL may read the page again for each row of a new table.
        statement = (
            f"DELETE FROM {table.name} WHERE region = ? AND (at < ? OR at > ?) AND serial < ? "
            f"AND serial <= (SELECT max(serial) FROM ({oldest} LIMIT {PAGE_ROWS}) AS page)"
        )
        while await database.execute(statement, region, before, beyond, remembered_from, region):
            pass


async def delete_old_leases(
    database: Database, region: str, keep_s: float, progress: Progress
) -> None:
    before, last = sure_time(progress) - keep_s, 0
    while True:
        rows = await database.fetch(
            "SELECT end_serial, granted_at, ended_at, COALESCE(billed_until, ended_at) "
            f"{_ENDED_BETWEEN} ORDER BY end_serial LIMIT {_ROWS_AT_ONCE}",
            *(region, last, progress.endings_from - 1),
        )
        endings = ((serial, max(times)) for serial, *times in rows)
        if not (old := list(takewhile(lambda ending: ending[1] < before, endings))):
            break
        after, last = last, old[-1][0]
        await database.execute(_NOTE_DELETION, region, last, max(time for _, time in old))
        await database.execute(
            "DELETE FROM fog_spans WHERE region = ? "
            f"AND serial IN (SELECT serial {_ENDED_BETWEEN})",
            *(region, region, after, last),
        )
        await database.execute(f"DELETE {_ENDED_BETWEEN}", region, after, last)
    if last:
        await _delete_changes(database, region, last)


async def _delete_changes(database: Database, region: str, last: int) -> None:
    """Of those up to a serial, keep the plan and each node's state as they stood there."""
    standing: dict[str | None, int] = {}
    select = "SELECT serial, node FROM fog_changes WHERE region = ? AND serial <= ?"
    async for rows in database.scan(select, region, last):
        await _delete_replaced(database, region, rows, standing)
    await database.execute(
        "DELETE FROM fog_changes WHERE region = ? AND serial <= ? AND node IS NOT NULL "
        "AND body = ?",
        *(region, last, FORGOTTEN),
    )


async def delete_unused_changes(database: Database, region: str, progress: Progress) -> None:
    """The plans and node states under which nothing was granted, once their declines have gone."""
    [(declined,)] = await database.fetch(
        "SELECT min(serial) FROM fog_declines WHERE region = ?", region
    )
    last = min(declined or progress.serial, progress.serial)
    after = await _done_to(database, region, "swept_to")
    standing: dict[tuple[str | None, int | None], int] = {}
    async for rows in database.scan(_WITH_NEXT_GRANT, region, last, after=after):
        keyed = [(serial, (node, grant)) for serial, node, grant in rows]
        await _delete_replaced(database, region, keyed, standing)
        # Those since the latest grant may yet be replaced, so the next sweep reads them again.
        standing = {key: serial for key, serial in standing.items() if key[1] == rows[-1][2]}
        if (swept_to := min(standing.values()) - 1) > after:
            await _note_done(database, region, "swept_to", swept_to)


async def delete_unused_nodes(database: Database, region: str) -> None:
    """A node that came and was forgotten between two decisions left a row that nothing needs."""
    await database.execute(
        "DELETE FROM fog_changes WHERE region = ? AND node IN ("
        "SELECT node FROM fog_changes WHERE region = ? AND node IS NOT NULL GROUP BY node "
        "HAVING min(body) = ? AND max(body) = ?) AND body = ?",
        *(region, region, FORGOTTEN, FORGOTTEN, FORGOTTEN),
    )


async def pack_old_plans(database: Database, region: str) -> None:
    """All but the latest."""
    select = "SELECT serial FROM fog_changes WHERE region = ? AND node IS NULL"
    after, replaced = await _done_to(database, region, "packed_to"), None
    async for rows in database.scan(select, region, after=after):
        for (serial,) in rows:
            if replaced is not None:
                await pack_plan(database, region, replaced)
                await _note_done(database, region, "packed_to", replaced)
                await asyncio.sleep(_REST_S)
            replaced = serial


async def _delete_replaced(
    database: Database, region: str, changes: Iterable[tuple[int, _Key]], standing: dict[_Key, int]
) -> None:
    """Of the changes with one key, keep the last. `standing` has the last so far."""
    replaced = []
    for serial, key in changes:
        if key in standing:
            replaced.append(standing[key])
        standing[key] = serial
    for start in range(0, len(replaced), _ROWS_AT_ONCE):
        serials = replaced[start : start + _ROWS_AT_ONCE]
        marks = ", ".join("?" * len(serials))
        await database.execute(
            f"DELETE FROM fog_changes WHERE region = ? AND serial IN ({marks})", region, *serials
        )
    if replaced:
        await delete_unused_bases(database, region)


async def _done_to(database: Database, region: str, column: str) -> int:
    rows = await database.fetch(f"SELECT {column} FROM fog_upkeep WHERE region = ?", region)
    return int(rows[0][0]) if rows else 0


async def _note_done(database: Database, region: str, column: str, serial: int) -> None:
    await database.execute(
        f"INSERT INTO fog_upkeep (region, {column}) VALUES (?, ?) "
        f"ON CONFLICT (region) DO UPDATE SET {column} = excluded.{column}",
        *(region, serial),
    )
