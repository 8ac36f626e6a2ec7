"""Bringing a PostgreSQL journal up to today's format, while earlier replicas may be serving it."""

import secrets
from collections.abc import Callable

from broker.journal.database import JournalUnavailableError
from broker.journal.migrations import current_format, pending_migrations
from broker.journal.postgres_session import (
    ADVISORY_LOCKS,
    LONG_PATIENCE_S,
    PATIENCE_S,
    PostgresSession,
)

_EARLIER_VERSIONS = f"""
    SELECT pid FROM pg_stat_activity
    WHERE pid <> pg_backend_pid() AND datname = current_database() AND (
        pid IN (SELECT pid FROM ({ADVISORY_LOCKS}) AS locks WHERE key = ANY(?))
        OR usename = session_user AND application_name = current_setting('application_name')
    )"""
# Autovacuum has no role, and gives way by itself.
_OTHER_HOLDERS = f"""
    SELECT string_agg(DISTINCT concat(
        COALESCE(NULLIF(application_name, ''), 'a session'),
        ' (process ', pid, ', role ', usename, ')'
    ), ', ') FROM pg_locks JOIN pg_stat_activity USING (pid)
    WHERE granted AND usename IS NOT NULL AND database = datid AND datname = current_database()
    AND pid <> pg_backend_pid() AND pid NOT IN ({_EARLIER_VERSIONS})
    AND relation IN (
        SELECT oid FROM pg_class WHERE starts_with(relname, 'fog_') AND pg_table_is_visible(oid)
    )"""


async def format_of(session: PostgresSession) -> int:
    exists = await session.value("SELECT to_regclass('fog_journal')")
    return int(await session.value("SELECT format FROM fog_journal")) if exists else 0


async def upgrade(
    session: PostgresSession, where: str, replica_key: Callable[[str, str], int]
) -> None:
    """In the caller's transaction. A replica locks the `replica_key` of a journal and a region."""
    found = await format_of(session)
    if not (statements := pending_migrations(found, where)):
        return
    if found:
        journal_id = await session.value("SELECT id FROM fog_journal")
        regions = await session.value("SELECT array_agg(region) FROM fog_regions") or []
        await _end_earlier_versions(session, where, [replica_key(journal_id, r) for r in regions])
    if found < 2:
        # A table in a publication cannot be updated without one. SQLite cannot add it.
        statements.append("ALTER TABLE fog_journal ADD PRIMARY KEY (id)")
    session.patience_s = LONG_PATIENCE_S
    for statement in statements:
        await session.value(statement)
    session.patience_s = PATIENCE_S
    if not found:
        await session.value("INSERT INTO fog_journal VALUES (?, 0)", secrets.token_hex(8))
    await session.value("UPDATE fog_journal SET format = ?", current_format())


async def _end_earlier_versions(session: PostgresSession, where: str, keys: list[int]) -> None:
    """Their replicas read the format only as they connect, and would otherwise write on.

    They are left to serve while another holds the tables. Even to queue for the lock would stop
    them, since their commits would queue behind it.
    """
    if holders := await session.value(_OTHER_HOLDERS, keys):
        raise JournalUnavailableError(
            f"{where} cannot be upgraded yet, because its tables are locked by {holders}; any "
            "earlier replicas serve on meanwhile"
        )
    await session.value(f"SELECT pg_terminate_backend(pid) FROM ({_EARLIER_VERSIONS}) AS old", keys)
