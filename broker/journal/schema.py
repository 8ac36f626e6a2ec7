"""The journal's tables. The statements are in the SQL that SQLite and PostgreSQL share."""

from dataclasses import dataclass
from functools import cached_property

from msgspec import Struct
from msgspec.structs import fields

from broker.allocator.records import (
    Announcement,
    BilledSpan,
    Cancellation,
    Change,
    Decline,
    Estimate,
    Lease,
    NodeRecord,
)
from broker.errors import BadInputError
from fogwire.protocol.topics import Transport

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
_ADDED_COLUMNS = {2: _ADDED_IN_FORMAT_2, 3: _ADDED_IN_FORMAT_3}


def _add_columns(in_format: int) -> tuple[str, ...]:
    return tuple(
        f"ALTER TABLE {table} ADD COLUMN {column} {kind}"
        for table, columns in _ADDED_COLUMNS[in_format].items()
        for column, kind in columns.items()
    )


def _broken_at(qualifier: str) -> str:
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
        f"""UPDATE fog_leases SET broken_at = {_broken_at("")} WHERE (region, serial) IN (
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


class RegionRow(Struct, frozen=True):
    region: str
    epoch: int
    progress: str
    """`Progress` as JSON."""
    positions: str
    """The next Kafka offset of each topic, as JSON."""


class OutboxRow(Struct, frozen=True):
    """The messages of one batch, kept until the server has confirmed them."""

    region: str
    transport: Transport
    number: int
    letters: str
    """A line for each: its channel, its name and its JSON, with tabs between."""


class MinuteRow(Struct, frozen=True):
    """One minute of the status page's last hour."""

    region: str
    slot: int
    """The minute of the hour, so that each row replaces the one of an hour before."""
    body: str


class PlanBase(Struct, frozen=True):
    """A plan from which later ones are stored as differences. `packing` explains it."""

    region: str
    serial: int
    plans: int
    """How many have been."""
    spent: int
    """The characters that they and it took."""
    body: str


class Deletion(Struct, frozen=True):
    """How far `keep_leases` has gone. It is written before the rows are deleted."""

    region: str
    serial: int
    """The leases that had ended by this serial are gone."""
    until: float
    """None of them was held or billed later than this."""


@dataclass(frozen=True, eq=False)
class Table:
    name: str
    record: type[Struct]
    key: tuple[str, ...] = ("region", "serial")
    changing: tuple[str, ...] = ()
    """The columns that a later write of the same key may change."""

    @property
    def columns(self) -> str:
        return ", ".join(self.record.__struct_fields__)

    @cached_property
    def defaults(self) -> dict[str, str]:
        """As SQL, for the columns whose default is not NULL. It is their fields' default too."""
        added = (each.get(self.name, {}) for each in _ADDED_COLUMNS.values())
        kinds = {column: kind for columns in added for column, kind in columns.items()}
        return {
            name: kind.split(" DEFAULT ")[1] for name, kind in kinds.items() if "DEFAULT" in kind
        }

    @cached_property
    def blanks(self) -> list[object]:
        """For each column, the value that it gets if an insertion leaves it out."""
        return [f.default if f.name in self.defaults else None for f in fields(self.record)]

    @property
    def on_conflict(self) -> str:
        """Writing a batch twice does no harm, so a commit of unknown fate can be tried again."""
        updates = ", ".join(f"{column} = excluded.{column}" for column in self.changing)
        action = f"UPDATE SET {updates}" if updates else "NOTHING"
        return f"ON CONFLICT ({', '.join(self.key)}) DO {action}"


REGIONS = Table("fog_regions", RegionRow, ("region",))
LEASES = Table(
    "fog_leases",
    Lease,
    changing=(
        *("task", "due_s", "degraded", "last_expires_at"),
        *("ended_at", "end_reason", "end_serial", "billed_until"),
        *("moved_to", "ready_at", "at_risk", "end_cause", "end_detail"),
        *("lead_s", "booked_at", "billed_from", "broken_at", "earlier_us"),
    ),
)
SPANS = Table("fog_spans", BilledSpan, ("region", "serial", "from_us"))
DECLINES = Table("fog_declines", Decline)
CANCELLATIONS = Table("fog_cancellations", Cancellation)
CHANGES = Table("fog_changes", Change, changing=("at", "body"))
NODES = Table("fog_nodes", NodeRecord, ("region", "node"), NodeRecord.__struct_fields__[2:])
ANNOUNCEMENTS = Table("fog_announcements", Announcement, ("region", "node"), ("body",))
ESTIMATES = Table("fog_estimates", Estimate, ("region",), ("body",))
MINUTES = Table("fog_minutes", MinuteRow, ("region", "slot"), ("body",))
OUTBOX = Table("fog_outbox", OutboxRow, ("region", "transport", "number"))
PLAN_BASES = Table("fog_plan_bases", PlanBase)
DELETIONS = Table("fog_deletions", Deletion, ("region",))

IS_LIVE = "serial IN (SELECT serial FROM fog_leases WHERE region = ? AND end_serial IS NULL)"
"""Asked plainly, SQLite would read all of the region's leases in place of the index."""

RECORD_TABLES = (
    *(LEASES, SPANS, DECLINES, CANCELLATIONS, CHANGES),
    *(NODES, ANNOUNCEMENTS, ESTIMATES, MINUTES, OUTBOX),
)
NODE_TABLES = (NODES, ANNOUNCEMENTS)
_ADDED_TABLES = {ANNOUNCEMENTS: 2, ESTIMATES: 2, DELETIONS: 2, SPANS: 3, MINUTES: 3}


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


def in_format(
    statement: str, found: int, qualifier: str = "", hint: str = "NOT MATERIALIZED"
) -> str:
    """A query of today's tables, made to read a journal of format `found` as if it were upgraded.

    Each table that the format lacks, or has fewer columns of, is hidden behind a subquery of its
    name. Views would do the same, but cannot be created on a standby or by a role that only reads.
    """
    if found == current_format():
        return statement
    lacking: dict[str, dict[str, str]] = {}
    for later in range(found + 1, current_format() + 1):
        for table, added in _ADDED_COLUMNS.get(later, {}).items():
            lacking.setdefault(table, {}).update({c: _default(c, d) for c, d in added.items()})
    if found == 2:
        lacking["fog_leases"]["broken_at"] = f"{_broken_at(qualifier)} AS broken_at"
    queries = {
        table: f"SELECT *, {', '.join(columns.values())} FROM {qualifier}{table}"
        for table, columns in lacking.items()
    }
    for new, since in _ADDED_TABLES.items():
        if found < since:
            blanks = ", ".join(_default(column, "TEXT") for column in new.record.__struct_fields__)
            queries[new.name] = f"SELECT {blanks} WHERE FALSE"
    hidden = [f"{name} AS {hint} ({q})" for name, q in queries.items() if name in statement]
    if not hidden:
        return statement
    first, rest = statement.split(None, 1)
    return f"WITH {', '.join(hidden)}" + (f", {rest}" if first == "WITH" else f" {statement}")


def _default(column: str, definition: str) -> str:
    kind, _, value = definition.partition(" NOT NULL DEFAULT ")
    return f"CAST({value or 'NULL'} AS {kind}) AS {column}"
