"""The journal in one SQLite file, with one process writing to it."""

import asyncio
import contextlib
import os
import secrets
import sqlite3
import time
from collections.abc import AsyncIterator, Collection, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from itertools import compress
from pathlib import Path

from msgspec import Struct
from msgspec.structs import astuple

from broker.errors import BadInputError, RunFailedError
from broker.journal.database import Database, JournalUnavailableError, Row, Write
from broker.journal.earlier_formats import in_format
from broker.journal.migrations import current_format, pending_migrations, require_readable
from broker.journal.schema import NODE_TABLES, Table

_ADVANCE = "UPDATE fog_regions SET progress = ?3, positions = ?4 WHERE region = ?1 AND epoch = ?2"
_EMPTY_OUTBOX = "DELETE FROM fog_outbox WHERE region = ? AND transport = ? AND number <= ?"
_FORGET = [f"DELETE FROM {table.name} WHERE region = ? AND node = ?" for table in NODE_TABLES]
_STATEMENTS_KEPT = 512
"""Each set of blank columns has its own, and to prepare one again costs more than a batch saves."""
_WAL_BYTES = 64 * 1024 * 1024
"""A log that has grown beside a long reader, such as a backup, is cut back to this."""
_QUICK_COMMIT_S = 0.005
"""The interpreter's switch interval: what a thread may wait to get it back from a busy loop."""

# Without these, sqlite3 searches in vain for an adapter for each NULL and each boolean, which is a
# fifth of a batch's writing. A dict's `get` is quicker than any function written in Python.
sqlite3.register_adapter(type(None), {None: None}.get)
sqlite3.register_adapter(bool, int)
# SQLite keeps 0 and 1, which would reach a message as numbers, and be refused by its reader.
sqlite3.register_converter("BOOLEAN", lambda stored: stored != b"0")


def _insert(connection: sqlite3.Connection, table: Table, records: Collection[Struct]) -> None:
    """Most of a lease's columns are blank throughout a batch, and each costs time to bind."""
    if count := len(records):
        columns = list(zip(*map(astuple, records), strict=True))
        used = [
            each.count(blank) < count for each, blank in zip(columns, table.blanks, strict=True)
        ]
        rows = zip(*compress(columns, used), strict=True)
        connection.executemany(_insertion(table, tuple(used)), rows)


@lru_cache(maxsize=_STATEMENTS_KEPT)
def _insertion(table: Table, used: tuple[bool, ...]) -> str:
    names = list(compress(table.record.__struct_fields__, used))
    return (
        f"INSERT INTO {table.name} ({', '.join(names)}) "
        f"VALUES ({', '.join('?' * len(names))}) {table.on_conflict}"
    )


class SqliteDatabase(Database):
    kind = "sqlite"

    def __init__(self, path: str, *, writable: bool) -> None:
        super().__init__(path, writable=writable)
        self.path = Path(os.path.realpath(os.path.expanduser(path)))  # noqa: PTH111 (never raises)
        self._opened = contextlib.ExitStack()
        self._turn = asyncio.Lock()
        self._committer = ThreadPoolExecutor(1, "journal")
        self._usual_commit_s = 0.0

    async def open(self) -> None:
        if self.path.is_dir():
            raise BadInputError(f"{self.where} is a folder; the journal is a file")
        if not (self.path.parent.is_dir() if self.writable else self.path.exists()):
            missing = "the folder of" if self.writable else "the journal"
            raise BadInputError(f"{missing} {self.where} does not exist")
        try:
            found = self._format() if self.path.exists() else 0
            if self.writable:
                pending_migrations(found, self.where)
                self._lock()
                self._connection = self._connect(self.path, "rwc")
                self._prepare(found)
            else:
                require_readable(found, self.where)
                self.format = found
                self._connection = self._connect(self.path, "ro")
            self.journal_id = self._connection.execute("SELECT id FROM fog_journal").fetchone()[0]
        except sqlite3.OperationalError as error:
            raise RunFailedError(f"cannot open the journal {self.where}: {error}") from None
        except sqlite3.DatabaseError as error:
            raise BadInputError(f"{self.where} is not a fogbroker journal: {error}") from None

    async def close(self) -> None:
        self._committer.shutdown()
        self._opened.close()

    async def fetch(self, statement: str, *parameters: object) -> list[Row]:
        # Long scans come a page at a time, and other regions are served between pages.
        await asyncio.sleep(0)
        # Earlier versions lack the words, and copy no subquery that they can merge into its query.
        hint = "NOT MATERIALIZED" if sqlite3.sqlite_version_info >= (3, 35) else ""
        statement = in_format(statement, self.format, "main.", hint)
        async with self._turn:
            try:
                return self._connection.execute(statement, parameters).fetchall()
            except sqlite3.DatabaseError as error:
                raise JournalUnavailableError(f"cannot read {self.where}: {error}") from None

    async def execute(self, statement: str, *parameters: object) -> int:
        async with self._transaction() as connection:
            return connection.execute(statement, parameters).rowcount

    async def write(self, writes: Sequence[Write]) -> set[str]:
        accepted = set()
        async with self._transaction() as connection:
            for write in writes:
                if connection.execute(_ADVANCE, astuple(write.region)).rowcount:
                    region = write.region.region
                    accepted.add(region)
                    for transport, number in write.confirmed.items():
                        connection.execute(_EMPTY_OUTBOX, (region, transport, number))
                    for node in write.forgotten:
                        for statement in _FORGET:
                            connection.execute(statement, (region, node))
                    for table, records in write.records.items():
                        _insert(connection, table, records)
        return accepted

    async def share_out(self, wanted: Collection[str]) -> set[str]:
        self.held.update(wanted)
        return set(wanted)

    async def served_elsewhere(self, regions: Collection[str]) -> set[str]:
        """A reader can tell only that a service has the file, and not which regions it serves."""
        if self.writable:
            return set()
        try:
            with contextlib.closing(self._connect(self._lock_path, "ro")) as lock:
                lock.execute("PRAGMA busy_timeout = 0")
                lock.execute("SELECT 1 FROM sqlite_master")
        except sqlite3.DatabaseError as error:
            if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
                return set(regions)
        return set()

    def copy_to(self, target: Path) -> None:
        """Write a consistent copy, beside a running service too."""
        try:
            self._connection.execute("VACUUM INTO ?", (str(target),))
        except sqlite3.DatabaseError as error:
            raise RunFailedError(f"cannot copy {self.where}: {error}") from None

    @contextlib.asynccontextmanager
    async def _transaction(self) -> AsyncIterator[sqlite3.Connection]:
        # Statements only touch cached pages, and run here: in a thread, each row would have to
        # win the interpreter back from a busy event loop.
        async with self._turn:
            connection = self._connection
            try:
                connection.execute("BEGIN IMMEDIATE")
                yield connection
                await self._commit()
            except sqlite3.DatabaseError as error:
                raise JournalUnavailableError(f"cannot write to {self.where}: {error}") from None
            finally:
                if connection.in_transaction:
                    with contextlib.suppress(sqlite3.DatabaseError):
                        connection.rollback()

    async def _commit(self) -> None:
        # A quick disk takes less time than handing the commit to a thread and back. A slow one
        # would hold up the HTTP routes and the other regions.
        if self._usual_commit_s < _QUICK_COMMIT_S:
            self._timed_commit()
            return
        committing = self._committer.submit(self._timed_commit)
        try:
            await asyncio.wrap_future(committing)
        except asyncio.CancelledError:
            # The connection must not pass to its next user while the thread still has it.
            if not committing.cancel():
                committing.exception()
            raise

    def _timed_commit(self) -> None:
        began = time.monotonic()
        self._connection.commit()
        self._usual_commit_s += (time.monotonic() - began - self._usual_commit_s) / 50

    def _connect(self, path: Path, mode: str) -> sqlite3.Connection:
        connection = sqlite3.connect(
            f"{path.as_uri()}?mode={mode}",
            uri=True,
            detect_types=sqlite3.PARSE_DECLTYPES,
            isolation_level=None,
            check_same_thread=False,
            cached_statements=_STATEMENTS_KEPT,
            timeout=10 if mode == "ro" else 0.1,
        )
        self._opened.callback(connection.close)
        return connection

    def _format(self) -> int:
        """Looked up read-only, so that a file that is not ours to open stays as it is."""
        with contextlib.closing(self._connect(self.path, "ro")) as connection:
            tables = {name for (name,) in connection.execute("SELECT name FROM sqlite_master")}
            if not tables:
                return 0
            if "fog_journal" not in tables:
                raise BadInputError(f"{self.where} is a SQLite file, but not a fogbroker journal")
            return int(connection.execute("SELECT format FROM fog_journal").fetchone()[0])

    @property
    def _lock_path(self) -> Path:
        return self.path.with_name(f"{self.path.name}.lock")

    def _lock(self) -> None:
        # A second database, held exclusively, is a lock that works wherever SQLite does, and that
        # the system lifts when the process dies. Readers of the journal never meet it.
        lock = self._connect(self._lock_path, "rwc")
        try:
            lock.execute("PRAGMA journal_mode = OFF")
            lock.execute("BEGIN EXCLUSIVE")
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
                raise
            raise RunFailedError(
                f"the journal {self.where} is in use by another fogbroker: a SQLite file has one "
                "writer, and replicas need PostgreSQL"
            ) from None

    def _prepare(self, found: int) -> None:
        connection = self._connection
        connection.execute("PRAGMA journal_mode = WAL")
        connection.execute("PRAGMA synchronous = FULL")
        # Some builds would write zeros over every outbox page that is freed.
        connection.execute("PRAGMA secure_delete = FAST")
        connection.execute(f"PRAGMA journal_size_limit = {_WAL_BYTES}")
        if statements := pending_migrations(found, self.where):
            connection.execute("BEGIN IMMEDIATE")
            for statement in statements:
                connection.execute(statement.replace("/*", "").replace("*/", ""))
            if not found:
                connection.execute("INSERT INTO fog_journal VALUES (?, 0)", (secrets.token_hex(8),))
            connection.execute("UPDATE fog_journal SET format = ?", (current_format(),))
            connection.commit()
