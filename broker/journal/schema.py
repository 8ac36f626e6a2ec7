"""The journal's tables as they are today, and the record that each holds."""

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
from broker.journal.migrations import ADDED_COLUMNS
from fogwire.protocol.topics import Transport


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
        added = (each.get(self.name, {}) for each in ADDED_COLUMNS.values())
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
