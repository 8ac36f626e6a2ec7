"""Reading the journal for people: the ledger, and the requests as a trace."""

import math
from collections.abc import AsyncIterator
from dataclasses import dataclass
from datetime import UTC, datetime

import msgspec
from msgspec import Struct

from broker.allocator.records import Change, Decline, Lease, Progress
from broker.errors import BadInputError
from broker.journal.database import PAGE_ROWS, Database
from broker.journal.journal import Journal
from broker.journal.schema import CHANGES, DECLINES, LEASES


@dataclass(frozen=True)
class Period:
    """From `since` up to but not including `until`, in seconds since the Unix epoch."""

    since: float = -math.inf
    until: float = math.inf

    def __contains__(self, time: float) -> bool:
        # Compared as printed, so that a time copied from the ledger selects its own row.
        return self.since <= round(time, 6) < self.until


class LedgerRow(Struct):
    region: str
    transport: str
    gateway: str
    request_id: str
    lease_id: str
    node: str
    vmi: str
    price: float
    granted_at: datetime
    ended_at: datetime | None
    end_reason: str | None


class TraceRow(Struct):
    time: datetime
    deadline_ms: float
    hold_s: float | None
    outcome: str


async def recorded_regions(database: Database, only: str | None = None) -> dict[str, Progress]:
    rows = await database.fetch("SELECT region, progress FROM fog_regions")
    regions = {name: msgspec.json.decode(text, type=Progress) for name, text in sorted(rows)}
    if only is None:
        return regions
    if only not in regions:
        known = ", ".join(regions) or "none"
        raise BadInputError(f"{database.where} has no region {only!r}; it has {known}")
    return {only: regions[only]}


async def ledger(
    database: Database, region: str | None, gateway: str | None, period: Period
) -> AsyncIterator[LedgerRow]:
    """The leases granted in a period, by region and then in order, live ones included."""
    select = f"SELECT serial, {LEASES.columns} FROM fog_leases WHERE region = ? AND serial <= ?"
    select += " AND granted_at >= ? AND granted_at <= ?"
    for name, progress in (await recorded_regions(database, region)).items():
        bounds = (progress.serial, period.since - 1, period.until + 1)
        async for rows in database.scan(select, name, *bounds):
            for lease in (Lease(*row[1:]) for row in rows):
                if gateway in (None, lease.gateway) and lease.granted_at in period:
                    yield _ledger_row(lease)


async def history(
    database: Database, region: str, up_to: int
) -> AsyncIterator[tuple[int, Lease | Decline | Change]]:
    """A region's records in order. A lease comes at its `serial`, and again at its `end_serial`."""
    for after in range(0, up_to, PAGE_ROWS):
        span = (region, after, min(after + PAGE_ROWS, up_to))
        records: list[tuple[int, Lease | Decline | Change]] = []
        for table, kind, order in (
            (CHANGES, Change, "serial"),
            (DECLINES, Decline, "serial"),
            (LEASES, Lease, "serial"),
            (LEASES, Lease, "end_serial"),
        ):
            rows = await database.fetch(
                f"SELECT {order}, {table.columns} FROM {table.name} "
                f"WHERE region = ? AND {order} > ? AND {order} <= ?",
                *span,
            )
            records += [(row[0], kind(*row[1:])) for row in rows]
        for record in sorted(records, key=lambda record: record[0]):
            yield record


async def trace(database: Database, region: str | None, period: Period) -> AsyncIterator[TraceRow]:
    """The requests of one region, as far back as its declines are kept."""
    regions = await recorded_regions(database, region)
    if len(regions) > 1:
        raise BadInputError(f"choose a region with --region: {', '.join(regions)}")
    for name, progress in regions.items():
        setup = await Journal(database).latest_setup(name)
        # Further back only grants are left, and they would be mistaken for the whole demand.
        kept_from = progress.now - setup.config.keep_declines_s if setup else math.inf
        whole = Period(max(period.since, kept_from), period.until)
        async for serial, record in history(database, name, progress.serial):
            if isinstance(record, Decline) and record.at in whole:
                yield TraceRow(_time(record.at), record.deadline_ms, None, record.reason)
            elif isinstance(record, Lease) and serial == record.serial:
                began, ended = record.granted_at, record.ended_at
                hold_s = None if ended is None else round(ended - began, 6)
                if began in whole:
                    yield TraceRow(_time(began), record.deadline_ms, hold_s, "granted")


def _ledger_row(lease: Lease) -> LedgerRow:
    return LedgerRow(
        region=lease.region,
        transport=lease.transport,
        gateway=lease.gateway,
        request_id=lease.request_id,
        lease_id=lease.lease_id,
        node=lease.node,
        vmi=lease.vmi,
        price=lease.price,
        granted_at=_time(lease.granted_at),
        ended_at=None if lease.ended_at is None else _time(lease.ended_at),
        end_reason=lease.end_reason,
    )


def _time(seconds: float) -> datetime:
    return datetime.fromtimestamp(seconds, UTC)
