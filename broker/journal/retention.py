"""`keep_leases`: deleting old leases, and the plans and node changes that only they needed.

Leases go in the order in which they ended. Those that were live at the last of these endings are
therefore all kept, and the audit can begin there.
"""

from itertools import takewhile

from broker.allocator.records import FORGOTTEN, Progress
from broker.journal.database import Database
from broker.journal.schema import DELETIONS, Deletion

_ROWS_AT_ONCE = 500
"""A region's next commit waits for one such statement at most."""
_NOTE_DELETION = """
    INSERT INTO fog_deletions VALUES (?, ?, ?) ON CONFLICT (region) DO UPDATE
    SET serial = excluded.serial, until = CASE WHEN excluded.until > fog_deletions.until
        THEN excluded.until ELSE fog_deletions.until END
    WHERE excluded.serial > fog_deletions.serial"""


async def deletion_in(database: Database, region: str) -> Deletion | None:
    rows = await database.fetch(
        f"SELECT {DELETIONS.columns} FROM fog_deletions WHERE region = ?", region
    )
    return Deletion(*rows[0]) if rows else None


async def delete_old_leases(
    database: Database, region: str, keep_s: float, progress: Progress
) -> None:
    """Those that ended over `keep_s` ago, unless the region still remembers them for repeats."""
    before, last = progress.wall - keep_s, 0
    while True:
        rows = await database.fetch(
            "SELECT end_serial, granted_at, ended_at, COALESCE(billed_until, ended_at) "
            "FROM fog_leases WHERE region = ? AND end_serial > ? AND end_serial < ? "
            f"ORDER BY end_serial LIMIT {_ROWS_AT_ONCE}",
            *(region, last, progress.endings_from),
        )
        endings = ((serial, max(times)) for serial, *times in rows)
        if not (old := list(takewhile(lambda ending: ending[1] < before, endings))):
            break
        after, last = last, old[-1][0]
        await database.execute(_NOTE_DELETION, region, last, max(time for _, time in old))
        await database.execute(
            "DELETE FROM fog_leases WHERE region = ? AND end_serial > ? AND end_serial <= ?",
            *(region, after, last),
        )
    if last:
        await _delete_changes(database, region, last)


async def _delete_changes(database: Database, region: str, last: int) -> None:
    """Of those up to a serial, keep the plan and each node's state as they stood there."""
    standing: dict[str | None, int] = {}
    select = "SELECT serial, node FROM fog_changes WHERE region = ? AND serial <= ?"
    async for rows in database.scan(select, region, last):
        replaced = []
        for serial, node in rows:
            if node in standing:
                replaced.append(standing[node])
            standing[node] = serial
        for start in range(0, len(replaced), _ROWS_AT_ONCE):
            serials = replaced[start : start + _ROWS_AT_ONCE]
            await database.execute(
                "DELETE FROM fog_changes WHERE region = ? "
                f"AND serial IN ({', '.join('?' * len(serials))})",
                *(region, *serials),
            )
    await database.execute(
        "DELETE FROM fog_changes WHERE region = ? AND serial <= ? AND node IS NOT NULL "
        "AND body = ?",
        *(region, last, FORGOTTEN),
    )


async def delete_unused_nodes(database: Database, region: str) -> None:
    """A node that came and was forgotten between two decisions left a row that nothing needs."""
    await database.execute(
        "DELETE FROM fog_changes WHERE region = ? AND node IN ("
        "SELECT node FROM fog_changes WHERE region = ? AND node IS NOT NULL GROUP BY node "
        "HAVING min(body) = ? AND max(body) = ?) AND body = ?",
        *(region, region, FORGOTTEN, FORGOTTEN, FORGOTTEN),
    )
