"""The ledger: a row for each lease."""

from collections.abc import AsyncIterator
from datetime import datetime
from operator import attrgetter

from msgspec import Struct
from msgspec.structs import astuple

from broker.accounting.held_time import HeldTime
from broker.accounting.lease_costs import BilledLease, Part, unrounded
from broker.allocator.records import Lease
from broker.journal.database import Database, Row
from broker.journal.history import Period, recorded_regions, serials_of, utc
from broker.journal.schema import IS_LIVE, LEASES

DETAILS = "zone", "service", "ready_at", "end_cause", "end_detail"
"""The columns that a CSV has only if they are asked for."""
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
    zone: str | None
    service: str | None
    ready_at: datetime | None
    end_cause: str | None
    end_detail: str | None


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
        async for page in _pages(database, region, *serials, only_live=bool(selection.live)):
            leases = [lease for row in page if selection.has(lease := Lease(*row[1:]))]
            for row in await charged_rows(leases, holding) if holding else map(_ledger_row, leases):
                yield row


async def charged_rows(leases: list[Lease], holding: HeldTime) -> list[ChargedRow]:
    parts = await holding.parts([BilledLease(*_BILLED_FIELDS(lease)) for lease in leases])
    # All time includes the grant, so each has a part.
    return [_charged_row(lease, part) for lease, (_, part) in zip(leases, parts, strict=True)]


async def _pages(
    database: Database, region: str, after: int, last: int, *, only_live: bool
) -> AsyncIterator[list[Row]]:
    select = f"SELECT serial, {LEASES.columns} FROM fog_leases WHERE region = ?"
    if only_live:
        yield sorted(await database.fetch(f"{select} AND {IS_LIVE}", region, region))
        return
    async for rows in database.scan(f"{select} AND serial <= ?", region, last, after=after):
        yield rows


def _charged_row(lease: Lease, part: Part) -> ChargedRow:
    charge = part.held_us / 1e6, unrounded(part.amount, lease.currency)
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
        zone=lease.zone,
        service=lease.service,
        ready_at=None if lease.ready_at is None else utc(lease.ready_at),
        end_cause=lease.end_cause,
        end_detail=lease.end_detail,
    )


def deleted_leases_text(region: str, until: datetime) -> str:
    return f"keep_leases has deleted leases that {region} had until {until:%Y-%m-%dT%H:%M:%SZ}"
