"""Whole copies of a SQLite journal: a backup, and a move into PostgreSQL."""

import os
import tempfile
from collections.abc import AsyncIterator
from pathlib import Path
from typing import Any

from broker.errors import BadInputError
from broker.journal.choose_database import database_at
from broker.journal.database import PAGE_ROWS, Database
from broker.journal.schema import DELETIONS, PLAN_BASES, RECORD_TABLES, REGIONS, Table
from broker.journal.sqlite import SqliteDatabase


async def back_up(state: str, target: Path) -> None:
    database = database_at(state, writable=False)
    if not isinstance(database, SqliteDatabase):
        raise BadInputError("back up a PostgreSQL journal with pg_dump")
    if os.path.lexists(target):
        raise BadInputError(f"{target} already exists")
    async with database:
        try:
            # The copy takes its name only once it is whole and on the disk.
            with tempfile.TemporaryDirectory(prefix=".backup-", dir=target.parent) as folder:
                partial = Path(folder, target.name)
                database.copy_to(partial)
                with partial.open("rb+") as copy:
                    os.fsync(copy.fileno())
                partial.rename(target)
        except OSError as error:
            raise BadInputError(f"{target}: cannot be written: {error.strerror}") from None


async def migrate(state: str, url: str) -> dict[str, int]:
    """Copy a journal that is not being served, with its id. Return the rows of each table."""
    from broker.journal.postgres import PostgresDatabase

    source = database_at(state, writable=True)
    if not isinstance(source, SqliteDatabase) or "://" not in url:
        raise BadInputError("--state must be a SQLite file, and --to a postgresql:// URL")
    if not source.path.exists():
        raise BadInputError(f"the journal {state} does not exist")
    counts: dict[str, int] = {}
    # Opened as a writer, which keeps a service off it.
    async with (
        source,
        PostgresDatabase(url, writable=True) as target,
    ):
        await target.fill(source.journal_id, _pages(source, counts))
    return counts


async def _pages(
    source: Database, counts: dict[str, int]
) -> AsyncIterator[tuple[Table, list[Any]]]:
    for table in (REGIONS, *RECORD_TABLES, DELETIONS, PLAN_BASES):
        key, name = ", ".join(table.key), table.name.removeprefix("fog_")
        counts[name] = 0
        beyond, last = "", ()
        while rows := await source.fetch(
            f"SELECT {table.columns} FROM {table.name} {beyond} ORDER BY {key} LIMIT {PAGE_ROWS}",
            *last,
        ):
            yield table, [table.record(*row) for row in rows]
            counts[name] += len(rows)
            # Every table's key is its first columns.
            last = rows[-1][: len(table.key)]
            beyond = f"WHERE ({key}) > ({', '.join('?' * len(last))})"
