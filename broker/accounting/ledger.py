"""The ledger: a row for each lease."""

from collections.abc import AsyncIterator
from datetime import datetime
from operator import attrgetter

from msgspec import Struct
from msgspec.structs import astuple

from broker.accounting.amounts import BilledLease, part_of, unrounded
from broker.accounting.held_time import HeldTime
from broker.allocator.records import Lease
from broker.journal.database import Database
from broker.journal.history import Period, recorded_regions, serials_of, utc
from broker.journal.schema import IS_LIVE, LEASES

_BILLED_FIELDS = attrgetter(*BilledLease.__struct_fields__)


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


class ChargedRow(LedgerRow):
    """For a live lease, the time held and the amount are those so far."""

    held_s: float
    amount: str
    currency: str | None
    account: str
    price_period_s: float | None


class Selection(Struct, frozen=True, kw_only=True):
    """None selects all."""

    region: str | None = None
    period: Period = Period()
    gateway: str | None = None
    account: str | None = None
    node: str | None = None
    request_id: str | None = None
    live: bool | None = None

    def has(self, lease: Lease) -> bool:
        return (
            self.gateway in (None, lease.gateway)
            and self.account in (None, lease.account or lease.gateway)
            and self.node in (None, lease.node)
            and self.request_id in (None, lease.request_id)
            and self.live in (None, lease.ended_at is None)
            and lease.granted_at in self.period
        )


async def ledger_rows(
    database: Database, selection: Selection, *, amounts: bool = False
) -> AsyncIterator[LedgerRow]:
    """The leases granted in a period, by region and then in order."""
    for region, progress in (await recorded_regions(database, selection.region)).items():
        holding = await HeldTime.read(database, region, progress) if amounts else None
        serials = await serials_of(database, region, progress, selection.period)
        async for lease in _leases(database, region, *serials, only_live=bool(selection.live)):
            if selection.has(lease):
                yield _charged_row(lease, holding) if holding else _ledger_row(lease)


async def _leases(
    database: Database, region: str, after: int, last: int, *, only_live: bool
) -> AsyncIterator[Lease]:
    select = f"SELECT serial, {LEASES.columns} FROM fog_leases WHERE region = ?"
    if only_live:
        for row in sorted(await database.fetch(f"{select} AND {IS_LIVE}", region, region)):
            yield Lease(*row[1:])
        return
    async for rows in database.scan(f"{select} AND serial <= ?", region, last, after=after):
        for row in rows:
            yield Lease(*row[1:])


def _charged_row(lease: Lease, holding: HeldTime) -> ChargedRow:
    billed = BilledLease(*_BILLED_FIELDS(lease))
    part = part_of(billed, holding.stop(billed))
    assert part is not None, "all time includes the grant"
    charge = (part.until_us - part.from_us) / 1e6, unrounded(part.amount, lease.currency)
    terms = lease.currency, lease.account or lease.gateway, lease.period_s
    return ChargedRow(*(astuple(_ledger_row(lease)) + charge + terms))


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
