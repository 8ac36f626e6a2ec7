"""Each format of the journal, in the SQL that SQLite and PostgreSQL share.

To change the tables, append a step to `MIGRATIONS`, teach `earlier_formats` to read the format
before it, and add a journal of the new format to tests/broker/journal/formats.
"""

from broker.errors import BadInputError

LONG_LEASE_SERIALS = 50_000
"""A lease that outlasts so many records is in an index of its own, so that a bill finds it without
reading the years around it. It is part of format 2."""

_REQUEST = """
    region TEXT NOT NULL,
    serial BIGINT NOT NULL,
    transport TEXT NOT NULL,
    gateway TEXT NOT NULL,
    request_id TEXT NOT NULL,"""
_TERMS = """
    deadline_ms DOUBLE PRECISION NOT NULL,
    max_price DOUBLE PRECISION,
    valid_until DOUBLE PRECISION,
    task_digest BIGINT NOT NULL,"""
_ADDED_IN_FORMAT_2 = {
    "fog_leases": {
        "prefer": "TEXT NOT NULL DEFAULT 'speed'",
        "address": "TEXT",
        "degraded": "BOOLEAN NOT NULL DEFAULT FALSE",
        "currency": "TEXT",
        "account": "TEXT",
        "period_s": "DOUBLE PRECISION",
        "minimum_s": "DOUBLE PRECISION",
        "last_expires_at": "DOUBLE PRECISION",
        "lead_s": "DOUBLE PRECISION",
        "billed_until": "DOUBLE PRECISION",
    },
    "fog_declines": {"prefer": "TEXT NOT NULL DEFAULT 'speed'"},
    "fog_nodes": {
        "cordoned": "BOOLEAN NOT NULL DEFAULT FALSE",
        "down_at": "DOUBLE PRECISION",
        "connection": "TEXT",
        "withdrawn": "TEXT",
    },
}
_ASKED = {"zone": "TEXT", "service": "TEXT", "avoid": "TEXT"}
_ADDED_IN_FORMAT_3 = {
    "fog_leases": {
        **_ASKED,
        "moved_to": "TEXT",
        "awaits_ready": "BOOLEAN NOT NULL DEFAULT FALSE",
        "ready_at": "DOUBLE PRECISION",
        "at_risk": "TEXT",
        "end_cause": "TEXT",
        "end_detail": "TEXT",
        "booked_at": "DOUBLE PRECISION",
        "billed_from": "DOUBLE PRECISION",
        "broken_at": "DOUBLE PRECISION",
        "earlier_us": "BIGINT NOT NULL DEFAULT 0",
    },
    "fog_declines": _ASKED,
    "fog_nodes": {
        "heartbeat_s": "DOUBLE PRECISION",
        "reports_ready": "BOOLEAN NOT NULL DEFAULT FALSE",
        "faults": "TEXT",
        "slowed": "TEXT",
    },
}
ADDED_COLUMNS = {2: _ADDED_IN_FORMAT_2, 3: _ADDED_IN_FORMAT_3}


def _add_columns(in_format: int) -> tuple[str, ...]:
    return tuple(
        f"ALTER TABLE {table} ADD COLUMN {column} {kind}"
        for table, columns in ADDED_COLUMNS[in_format].items()
        for column, kind in columns.items()
    )


def derived_broken_at(qualifier: str) -> str:
    """In format 2, only its node's row showed that a live lease's billing had stopped."""
    return f"""CASE WHEN end_serial IS NULL AND period_s IS NOT NULL THEN (
        SELECT down_at FROM {qualifier}fog_nodes AS its
        WHERE its.region = fog_leases.region AND its.node = fog_leases.node
    ) END"""


MIGRATIONS: tuple[tuple[str, ...], ...] = (
    (
        "CREATE TABLE fog_journal (id TEXT NOT NULL, format BIGINT NOT NULL)",
        """CREATE TABLE fog_regions (
            region TEXT PRIMARY KEY,
            epoch BIGINT NOT NULL,
            progress TEXT NOT NULL,
            positions TEXT NOT NULL
        ) /* WITHOUT ROWID */""",
        f"""CREATE TABLE fog_leases ({_REQUEST}{_TERMS}
            task TEXT,
            lease_id TEXT NOT NULL,
            node TEXT NOT NULL,
            vmi TEXT NOT NULL,
            delay_ms DOUBLE PRECISION NOT NULL,
            price DOUBLE PRECISION NOT NULL,
            qoe DOUBLE PRECISION NOT NULL,
            granted_at DOUBLE PRECISION NOT NULL,
            first_expires_at DOUBLE PRECISION,
            began_s DOUBLE PRECISION NOT NULL,
            due_s DOUBLE PRECISION,
            ended_at DOUBLE PRECISION,
            end_reason TEXT,
            end_serial BIGINT,
            PRIMARY KEY (region, serial)
        ) /* WITHOUT ROWID */""",
        "CREATE INDEX fog_leases_by_end ON fog_leases (region, end_serial)",
        f"""CREATE TABLE fog_declines ({_REQUEST}{_TERMS}
            reason TEXT NOT NULL,
            fallback TEXT,
            at DOUBLE PRECISION NOT NULL,
            PRIMARY KEY (region, serial)
        ) /* WITHOUT ROWID */""",
        f"""CREATE TABLE fog_cancellations ({_REQUEST}
            at DOUBLE PRECISION NOT NULL,
            PRIMARY KEY (region, serial)
        ) /* WITHOUT ROWID */""",
        """CREATE TABLE fog_changes (
            region TEXT NOT NULL,
            serial BIGINT NOT NULL,
            at DOUBLE PRECISION NOT NULL,
            node TEXT,
            body TEXT NOT NULL,
            PRIMARY KEY (region, serial)
        )""",
        """CREATE TABLE fog_nodes (
            region TEXT NOT NULL,
            node TEXT NOT NULL,
            state TEXT NOT NULL,
            seq BIGINT NOT NULL,
            grace_due_s DOUBLE PRECISION,
            PRIMARY KEY (region, node)
        ) /* WITHOUT ROWID */""",
        """CREATE TABLE fog_outbox (
            region TEXT NOT NULL,
            transport TEXT NOT NULL,
            number BIGINT NOT NULL,
            letters TEXT NOT NULL,
            PRIMARY KEY (region, transport, number)
        )""",
    ),
    (
        *_add_columns(2),
        """CREATE TABLE fog_announcements (
            region TEXT NOT NULL,
            node TEXT NOT NULL,
            body TEXT NOT NULL,
            PRIMARY KEY (region, node)
        )""",
        "CREATE TABLE fog_estimates (region TEXT PRIMARY KEY, body TEXT NOT NULL)",
        """CREATE TABLE fog_deletions (
            region TEXT PRIMARY KEY,
            serial BIGINT NOT NULL,
            until DOUBLE PRECISION NOT NULL
        )""",
        "CREATE INDEX fog_long_leases ON fog_leases (region, (end_serial - serial), end_serial) "
        f"WHERE end_serial - serial > {LONG_LEASE_SERIALS}",
    ),
    (
        *_add_columns(3),
        f"""UPDATE fog_leases SET broken_at = {derived_broken_at("")} WHERE (region, serial) IN (
            SELECT region, serial FROM fog_leases
            WHERE end_serial IS NULL AND region IN (SELECT region FROM fog_regions)
        )""",
        """CREATE TABLE fog_spans (
            region TEXT NOT NULL,
            serial BIGINT NOT NULL,
            from_us BIGINT NOT NULL,
            until_us BIGINT NOT NULL,
            PRIMARY KEY (region, serial, from_us)
        ) /* WITHOUT ROWID */""",
        """CREATE TABLE fog_minutes (
            region TEXT NOT NULL,
            slot BIGINT NOT NULL,
            body TEXT NOT NULL,
            PRIMARY KEY (region, slot)
        )""",
        """CREATE TABLE fog_plan_bases (
            region TEXT NOT NULL,
            serial BIGINT NOT NULL,
            plans BIGINT NOT NULL,
            spent BIGINT NOT NULL,
            body TEXT NOT NULL,
            PRIMARY KEY (region, serial)
        )""",
        """CREATE TABLE fog_upkeep (
            region TEXT PRIMARY KEY,
            packed_to BIGINT NOT NULL DEFAULT 0,
            swept_to BIGINT NOT NULL DEFAULT 0
        )""",
    ),
)
"""Entry n takes a journal from format n to format n + 1, in one transaction. A released entry
never changes. SQLite alone reads what is in a comment."""


def current_format() -> int:
    return len(MIGRATIONS)


def pending_migrations(found: int, where: str) -> list[str]:
    """The statements that bring a journal of format `found` (0 if there is none) up to date."""
    if found > current_format():
        raise BadInputError(
            f"{where} is a journal of format {found}, from a later fogbroker; this one reads up "
            f"to format {current_format()}, and has left it untouched"
        )
    return [statement for step in MIGRATIONS[found:] for statement in step]


def require_readable(found: int, where: str) -> None:
    """For those who only read. They upgrade nothing, since an earlier service may be writing."""
    pending_migrations(found, where)
    if not found:
        raise BadInputError(f"{where} holds no fogbroker journal")
