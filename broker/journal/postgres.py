"""The journal in PostgreSQL, shared by replicas.

A replica has one session. On it, it holds a shared advisory lock for each region that it can
serve, and an exclusive one for each that it owns. The server ends a session that falls silent,
which frees the regions of a frozen replica. The epoch, not the lock, is what guards a write.
"""

import asyncio
import contextlib
import re
import secrets
import socket
from collections import Counter
from collections.abc import AsyncIterator, Collection, Sequence
from functools import lru_cache
from hashlib import blake2b
from typing import Any

import msgspec
import psycopg
from psycopg.conninfo import conninfo_to_dict

from broker.errors import BadInputError, RunFailedError
from broker.journal.database import Database, JournalUnavailableError, Row, Write
from broker.journal.schema import (
    NODE_TABLES,
    RECORD_TABLES,
    Table,
    current_format,
    in_format,
    pending_migrations,
    require_readable,
)
from broker.journal.sharing import fair_owners
from fogwire.servers import read_secret

_SILENCE_S = 8
"""The server ends a session that is silent for this long, and we end one whose server is."""
_SETUP_LOCK = 0x666F675F736574

_REFUSALS = re.compile(
    "authentication failed|no password supplied|pg_hba.conf|does not exist|certificate|"
    "SSL was required|invalid .* value|permission denied"
)
_ADVISORY_LOCKS = """
    SELECT (classid::bigint << 32) | objid::bigint, pid, mode = 'ExclusiveLock' FROM pg_locks
    WHERE locktype = 'advisory' AND granted AND objsubid = 1 AND classid::bigint < 2147483648
    AND database = (SELECT oid FROM pg_database WHERE datname = current_database())"""


def _insert(table: Table, condition: str = "true") -> str:
    return (
        f"INSERT INTO {table.name} ({table.columns}) SELECT {table.columns} "
        f"FROM json_populate_recordset(NULL::{table.name}, ?::json) WHERE {condition} "
        f"{table.on_conflict}"
    )


def _forget(table: Table) -> str:
    return f"DELETE FROM {table.name} WHERE (region, node) IN (TABLE forgotten)"


_IF_OWNED = "region IN (TABLE owned)"
# One statement is one transaction and one round trip, so a frozen writer never holds a row lock.
_WRITE = f"""
    WITH owned AS (
        UPDATE fog_regions AS old SET progress = new.progress, positions = new.positions
        FROM json_populate_recordset(NULL::fog_regions, ?::json) AS new
        WHERE old.region = new.region AND old.epoch = new.epoch RETURNING old.region
    ), emptied AS (
        DELETE FROM fog_outbox AS old
        USING json_populate_recordset(NULL::fog_outbox, ?::json) AS done
        WHERE old.region = done.region AND old.transport = done.transport
        AND old.number <= done.number AND old.region IN (TABLE owned)
    ), forgotten AS (
        SELECT region, node FROM json_populate_recordset(NULL::fog_nodes, ?::json) WHERE {_IF_OWNED}
    ), {", ".join(f"from_{table.name} AS ({_forget(table)})" for table in NODE_TABLES)},
    {", ".join(f"to_{table.name} AS ({_insert(table, _IF_OWNED)})" for table in RECORD_TABLES)}
    TABLE owned"""

# PostgreSQL's text cannot hold U+0000, and a request id can. U+FFFF, which is no character,
# escapes it.
_ESCAPE = "\uffff"
_JSON_ESCAPES = re.compile(r"\\u0000|\\\\")


def _json(records: object) -> str:
    text = msgspec.json.encode(records).decode().replace(_ESCAPE, f"{_ESCAPE}1")
    if "\\u0000" in text:
        return _JSON_ESCAPES.sub(lambda m: m[0] if m[0] == "\\\\" else f"{_ESCAPE}0", text)
    return text


def _unescaped(rows: list[Row]) -> list[Row]:
    # A takeover reads 200,000 rows, and this finds an escape far sooner than a loop over them.
    if _ESCAPE.encode() not in msgspec.json.encode(rows):
        return rows
    return [
        tuple(
            value.replace(f"{_ESCAPE}0", "\0").replace(f"{_ESCAPE}1", _ESCAPE)
            if isinstance(value, str)
            else value
            for value in row
        )
        for row in rows
    ]


@lru_cache(maxsize=4096)
def _lock_key(journal_id: str, purpose: str, region: str) -> int:
    digest = blake2b(f"{journal_id}/{purpose}/{region}".encode(), digest_size=8).digest()
    return int.from_bytes(digest) >> 1


class PostgresDatabase(Database):
    kind = "postgresql"

    def __init__(self, url: str, *, writable: bool) -> None:
        # psycopg's messages about a URL quote it, password and all.
        try:
            options: dict[str, Any] = dict(conninfo_to_dict(url))
        except (psycopg.Error, UnicodeError):
            raise BadInputError(
                "the journal's URL must look like postgresql://user@host:5432/database, with any "
                "special character percent-encoded"
            ) from None
        host, port = options.get("host", ""), options.get("port", "5432")
        if "@" in f"{host}{options.get('dbname')}" or not re.fullmatch(r"[\d,]*", str(port)):
            raise BadInputError(
                "the journal's URL has a bad host or port: percent-encode its password, or set "
                "FOGBROKER_STATE_PASSWORD"
            )
        super().__init__(
            f"postgresql://{host}:{port}/{options.get('dbname', '')}", writable=writable
        )
        if password := read_secret("FOGBROKER_STATE_PASSWORD"):
            options["password"] = password
        defaults = {"connect_timeout": 5, "application_name": "fogbroker"}
        self._options = {**defaults, **options, "client_encoding": "utf8"}
        self._connection: psycopg.AsyncConnection[Row] | None = None
        self._offered: set[str] = set()
        self._turn = asyncio.Lock()

    async def open(self) -> None:
        try:
            connection = await psycopg.AsyncConnection.connect(autocommit=True, **self._options)
        except psycopg.Error as error:
            cause = " ".join(str(error).partition("\nMultiple connection")[0].split())
            kind = RunFailedError if _REFUSALS.search(cause) else JournalUnavailableError
            raise kind(f"cannot open the journal {self.where}: {cause}") from None
        try:
            await self._prepare(connection)
        except BaseException as error:
            await connection.close()
            if isinstance(error, psycopg.Error):
                lost = isinstance(error, psycopg.OperationalError | psycopg.InternalError)
                kind = JournalUnavailableError if lost else RunFailedError
                raise kind(f"cannot use the journal {self.where}: {_cause(error)}") from None
            raise
        self._connection = connection

    async def close(self) -> None:
        connection, self._connection = self._connection, None
        self.held.clear()
        self._offered.clear()
        if connection is not None:
            await connection.close()

    async def fetch(self, statement: str, *parameters: object) -> list[Row]:
        statement = in_format(statement, self.format)
        return _unescaped(await (await self._run(statement, parameters)).fetchall())

    async def execute(self, statement: str, *parameters: object) -> int:
        return (await self._run(statement, parameters)).rowcount

    async def write(self, writes: Sequence[Write]) -> set[str]:
        confirmed = [
            {"region": write.region.region, "transport": transport, "number": number}
            for write in writes
            for transport, number in write.confirmed.items()
        ]
        forgotten = [
            {"region": write.region.region, "node": node}
            for write in writes
            for node in write.forgotten
        ]
        records = (
            _json([record for write in writes for record in write.records.get(table, ())])
            for table in RECORD_TABLES
        )
        regions = _json([write.region for write in writes])
        owned = await self.fetch(_WRITE, regions, _json(confirmed), _json(forgotten), *records)
        return {region for (region,) in owned}

    async def share_out(self, wanted: Collection[str]) -> set[str]:
        if self._connection is None:
            await self.open()
        for region in self._offered.symmetric_difference(wanted):
            function = (
                "pg_advisory_lock_shared" if region in wanted else "pg_advisory_unlock_shared"
            )
            await self.fetch(f"SELECT {function}(?)", self._key("can serve", region))
            self._offered ^= {region}
        candidates, owners, elsewhere, me = await self._locks(wanted)
        fair = fair_owners(candidates, owners, elsewhere)
        mine = {region for region, owner in fair.items() if owner == me}
        for region in mine - owners.keys():
            taken = await self.fetch("SELECT pg_try_advisory_lock(?)", self._key("owns", region))
            if taken[0][0]:
                self.held.add(region)
        return mine & self.held

    async def let_go(self, region: str) -> None:
        if region in self.held:
            self.held.discard(region)
            await self.fetch("SELECT pg_advisory_unlock(?)", self._key("owns", region))

    async def served_elsewhere(self, regions: Collection[str]) -> set[str]:
        candidates, _, _, me = await self._locks(regions)
        return {region for region, replicas in candidates.items() if replicas - {me}}

    async def fill(self, journal_id: str, pages: AsyncIterator[tuple[Table, list[Any]]]) -> None:
        """Make this empty journal a copy of another, in one transaction."""
        await self.execute("BEGIN")
        await self.execute("LOCK TABLE fog_regions")
        if await self.fetch("SELECT 1 FROM fog_regions"):
            raise BadInputError(f"{self.where} already holds a journal; use an empty database")
        await self.execute("UPDATE fog_journal SET id = ?", journal_id)
        async for table, records in pages:
            await self.execute(_insert(table), _json(records))
        await self.execute("COMMIT")

    def _key(self, purpose: str, region: str) -> int:
        return _lock_key(self.journal_id, purpose, region)

    async def _locks(
        self, regions: Collection[str]
    ) -> tuple[dict[str, set[int]], dict[str, int], Counter[int], int]:
        """Who can serve each region, who owns each, what else each owns, and which we are."""
        offers = {self._key("can serve", region): region for region in regions}
        titles = {self._key("owns", region): region for region in regions}
        candidates: dict[str, set[int]] = {region: set() for region in regions}
        owners: dict[str, int] = {}
        elsewhere: Counter[int] = Counter()
        for key, replica, exclusive in await self.fetch(_ADVISORY_LOCKS):
            if key in offers:
                candidates[offers[key]].add(replica)
            elif key in titles:
                owners[titles[key]] = replica
            elif exclusive:
                elsewhere[replica] += 1
        return candidates, owners, elsewhere, self._backend

    async def _run(self, statement: str, parameters: Sequence[object]) -> psycopg.AsyncCursor[Row]:
        # A cancelled caller must not leave the shared session in the middle of a statement.
        running = asyncio.ensure_future(self._run_alone(statement.replace("?", "%s"), parameters))
        running.add_done_callback(lambda task: task.cancelled() or task.exception())
        return await asyncio.shield(running)

    async def _run_alone(
        self, statement: Any, parameters: Sequence[object]
    ) -> psycopg.AsyncCursor[Row]:
        async with self._turn:
            connection = self._connection
            if connection is None:
                raise JournalUnavailableError(f"there is no connection to {self.where}")
            patience_s = _SILENCE_S if self.writable else 20 * _SILENCE_S
            watchdog = asyncio.get_running_loop().call_later(patience_s, _sever, connection)
            try:
                return await connection.execute(statement, parameters)
            except psycopg.Error as error:
                # Whatever went wrong, a new session starts from a known state.
                await self.close()
                raise JournalUnavailableError(f"lost {self.where}: {_cause(error)}") from None
            finally:
                watchdog.cancel()

    async def _prepare(self, connection: psycopg.AsyncConnection[Row]) -> None:
        async def one(statement: Any, *parameters: object) -> Any:
            cursor = await connection.execute(statement, parameters)
            return (await cursor.fetchall())[0][0] if cursor.description else None

        if connection.info.server_version < 140000:
            raise RunFailedError(f"{self.where} is older than PostgreSQL 14")
        if await one("SHOW server_encoding") not in ("UTF8", "SQL_ASCII"):
            raise RunFailedError(f"{self.where} cannot hold all text: create it with ENCODING UTF8")
        self._backend = await one("SELECT pg_backend_pid()")
        await one(f"SET idle_in_transaction_session_timeout = '{_SILENCE_S}s'")
        # Until a table is analysed, the planner would sort all the rest of it for each page of a
        # scan. The cost that it then puts on a sort that is needed would start the compiler.
        await one("SET enable_sort = off")
        await one("SET jit = off")
        async with connection.transaction():
            await one("SELECT pg_advisory_xact_lock(%s)", _SETUP_LOCK)
            exists = await one("SELECT to_regclass('fog_journal')")
            found = await one("SELECT format FROM fog_journal") if exists else 0
            if not self.writable:
                require_readable(found, self.where)
                self.format = found
            elif statements := pending_migrations(found, self.where):
                for statement in statements:
                    await one(statement)
                if not found:
                    await one("INSERT INTO fog_journal VALUES (%s, 0)", secrets.token_hex(8))
                await one("UPDATE fog_journal SET format = %s", current_format())
            self.journal_id = await one("SELECT id FROM fog_journal")
        if self.writable:
            await one(f"SET idle_session_timeout = '{_SILENCE_S}s'")
            if await one("SHOW synchronous_commit") == "off":
                await one("SET synchronous_commit = on")


def _cause(error: psycopg.Error) -> str:
    """The first line only: the rest may quote what a client sent."""
    return str(error).partition("\n")[0] or type(error).__name__


def _sever(connection: psycopg.AsyncConnection[Row]) -> None:
    """Make the statement that waits on this connection fail."""
    with (
        contextlib.suppress(OSError, psycopg.Error),
        socket.socket(fileno=socket.dup(connection.fileno())) as duplicate,
    ):
        duplicate.shutdown(socket.SHUT_RDWR)
