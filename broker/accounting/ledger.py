"""The ledger: a row for each lease."""

from collections.abc import AsyncIterator
from datetime import datetime

from msgspec import Struct

from broker.allocator.records import Lease
from broker.journal.database import Database
from broker.journal.history import Period, recorded_regions, utc
from broker.journal.schema import LEASES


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


async def ledger_rows(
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
        granted_at=utc(lease.granted_at),
        ended_at=None if lease.ended_at is None else utc(lease.ended_at),
        end_reason=lease.end_reason,
    )
