"""The journal in PostgreSQL, shared by replicas.

A replica has one session. On it, it holds a shared advisory lock for each region that it can
serve, and an exclusive one for each that it owns. The server ends a session that falls silent,
which frees the regions of a frozen replica. The epoch, not the lock, is what guards a write.
"""

import re
import time
from collections import Counter
from collections.abc import AsyncIterator, Collection, Sequence
from functools import lru_cache
from hashlib import blake2b
from typing import Any

import msgspec

from broker.errors import BadInputError, RunFailedError
from broker.journal.database import TAKEOVER_AFTER_S, Database, JournalUnavailableError, Row, Write
from broker.journal.earlier_formats import in_format
from broker.journal.migrations import pending_migrations, require_readable
from broker.journal.postgres_session import (
    ADVISORY_LOCKS,
    LONG_PATIENCE_S,
    PATIENCE_S,
    PostgresSession,
    StatementFailedError,
    read_url,
)
from broker.journal.postgres_upgrade import format_of, upgrade
from broker.journal.schema import NODE_TABLES, RECORD_TABLES, Table
from broker.journal.sharing import fair_owners

_SETUP_LOCK = 0x666F675F736574
"""Any number would do, but every version must use the same. It spells `fog_set`."""
_PROBE_EVERY_S = 2.0
"""An idle replica learns this soon that it could not commit."""
_WATCH_EVERY_S = 0.25
"""Small beside the shortest takeover, and rare beside a busy replica's commits."""

# A lock on a row is logged, so its commit needs all that a batch's does, and leaves no dead row.
_PROBE = "SELECT format FROM fog_journal FOR KEY SHARE"
# `idle_session_timeout` does not run for a client that froze while it sent or read a statement.
_END_FROZEN = """
    SELECT pg_terminate_backend(pid) FROM pg_stat_activity
    WHERE pid = ANY(?) AND usename = session_user AND state = 'active'
    AND wait_event_type = 'Client' AND query_start < clock_timestamp() - make_interval(secs => ?)"""


def _insert(table: Table, condition: str = "true") -> str:
    """A record's JSON may leave out its defaults, which spares the server the reading of them."""
    values = (
        f"COALESCE({name}, {table.defaults[name]})" if name in table.defaults else name
        for name in table.record.__struct_fields__
    )
    return (
        f"INSERT INTO {table.name} ({table.columns}) SELECT {', '.join(values)} "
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

    def __init__(
        self, url: str, *, writable: bool, takeover_after_s: float = TAKEOVER_AFTER_S
    ) -> None:
        self._options, where = read_url(url, writable=writable)
        super().__init__(where, writable=writable)
        self._takeover_after_s = takeover_after_s
        self._session: PostgresSession | None = None
        self._absence = f"there is no connection to {where}"
        self._offered: set[str] = set()
        self._committed_at = self._watched_at = 0.0

    async def open(self) -> None:
        await self.close()
        try:
            session = await PostgresSession.connect(self._options, self.where)
            try:
                await session.prepare(self._options)
                await (self._prepare_to_write if self.writable else self._prepare_to_read)(session)
            except BaseException:
                await session.close()
                raise
        except StatementFailedError as error:
            raise RunFailedError(str(error)) from None
        except JournalUnavailableError as error:
            self._absence = str(error)
            raise
        self._session = session
        self.openings += 1

    async def close(self) -> None:
        session, self._session = self._session, None
        self.held.clear()
        self._offered.clear()
        if session is not None:
            await session.close()

    async def fetch(self, statement: str, *parameters: object) -> list[Row]:
        statement = in_format(statement, self.format)
        return _unescaped(await (await self._run(statement, parameters)).fetchall())

    async def execute(self, statement: str, *parameters: object) -> int:
        return int((await self._run(statement, parameters)).rowcount)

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
        if owned:
            self._committed_at = time.monotonic()
        return {region for (region,) in owned}

    async def share_out(self, wanted: Collection[str]) -> set[str]:
        if self._session is None:
            await self.open()
        if time.monotonic() - self._committed_at > _PROBE_EVERY_S:
            # A replica with nothing to record must still know whether it could.
            [(found,)] = await self.fetch(_PROBE)
            pending_migrations(found, self.where)
            self._committed_at = time.monotonic()
        for region in self._offered.symmetric_difference(wanted):
            function = (
                "pg_advisory_lock_shared" if region in wanted else "pg_advisory_unlock_shared"
            )
            await self.fetch(f"SELECT {function}(?)", self._key("can serve", region))
            self._offered ^= {region}
        candidates, owners, elsewhere, me = await self._locks(wanted)
        await self._end_frozen(set(owners.values()).union(*candidates.values()) - {me})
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
        session = self._open_session()
        for key, replica, exclusive, asker in await self.fetch(ADVISORY_LOCKS):
            session.require_backend(asker)
            if key in offers:
                candidates[offers[key]].add(replica)
            elif key in titles:
                owners[titles[key]] = replica
            elif exclusive:
                elsewhere[replica] += 1
        return candidates, owners, elsewhere, session.backend

    async def _end_frozen(self, replicas: set[int]) -> None:
        if replicas and time.monotonic() - self._watched_at > _WATCH_EVERY_S:
            self._watched_at = time.monotonic()
            await self.fetch(_END_FROZEN, list(replicas), self._takeover_after_s)

    def _open_session(self) -> PostgresSession:
        if self._session is None:
            raise JournalUnavailableError(self._absence)
        return self._session

    async def _run(self, statement: str, parameters: Sequence[object]) -> Any:
        session = self._open_session()
        try:
            return await session.run(statement, parameters)
        except JournalUnavailableError as error:
            # Whatever went wrong, a new session starts from a known state.
            if session is self._session:
                self._absence = str(error)
                await self.close()
            raise

    async def _prepare_to_read(self, session: PostgresSession) -> None:
        session.patience_s = LONG_PATIENCE_S
        self.format = await format_of(session)
        require_readable(self.format, self.where)
        self.journal_id = await session.value("SELECT id FROM fog_journal")

    async def _prepare_to_write(self, session: PostgresSession) -> None:
        await session.require_standby()
        silence_ms = str(round(self._takeover_after_s * 1000))
        await session.set(
            idle_session_timeout=silence_ms,
            idle_in_transaction_session_timeout=silence_ms,
            tcp_user_timeout=silence_ms,
            # A session that still waited after we had left it would keep its regions.
            lock_timeout=f"{PATIENCE_S - 1:g}s",
        )
        if await session.value("SHOW synchronous_commit") == "off":
            await session.set(synchronous_commit="on")
        await session.value("BEGIN")
        await session.value("SELECT pg_advisory_xact_lock(?)", _SETUP_LOCK)
        await upgrade(session, self.where, lambda id_, region: _lock_key(id_, "can serve", region))
        self.journal_id = await session.value("SELECT id FROM fog_journal")
        await session.value("COMMIT")
        await session.value(_PROBE)
        self._committed_at = time.monotonic()
