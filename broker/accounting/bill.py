"""A bill: what each account owes for a period, and whether that is the last word."""

import time
from collections import defaultdict
from collections.abc import AsyncIterator
from datetime import datetime, tzinfo
from itertools import starmap
from typing import Literal

from msgspec import Struct

from broker.accounting.held_time import HeldTime
from broker.accounting.lease_costs import BilledLease, Part, Total, payable, unrounded
from broker.allocator.charges import microseconds
from broker.allocator.clock_doubts import ClockDoubts
from broker.allocator.records import Progress
from broker.journal.database import Database, Row
from broker.journal.history import Period, leases_live_at, recorded_regions, serials_of
from broker.journal.retention import deletion_in
from broker.journal.schema import IS_LIVE

Status = Literal["final", "provisional", "incomplete"]

_COLUMNS = ", ".join(BilledLease.__struct_fields__[1:])
_COLUMNS_FOR_TOTALS = ", ".join(BilledLease.__struct_fields__[1:-2])
_LEFT_BEHIND_S = 60.0
"""A served region records the time every few seconds. One so far behind another has no owner."""


class AccountRow(Struct):
    account: str
    currency: str | None
    leases: int
    held_s: float
    amount: str
    status: Status


class LeaseRow(Struct):
    account: str
    currency: str | None
    region: str
    gateway: str
    lease_id: str
    node: str
    vmi: str
    price: float
    price_period_s: float | None
    held_from: datetime
    held_until: datetime
    held_s: float
    minimum_adds_s: float
    amount: str
    status: Status


class Bill:
    """`add_up` or `lines` reads the journal, once. The totals are there afterwards."""

    def __init__(
        self,
        database: Database,
        period: Period,
        zone: tzinfo,
        *,
        region: str | None = None,
        account: str | None = None,
    ) -> None:
        self.period, self.zone, self.region, self.account = period, zone, region, account
        self.totals: defaultdict[tuple[str, str | None], Total] = defaultdict(Total)
        self.may_change: list[str] = []
        """Why the bill is provisional, if it is."""
        self.deleted_until: dict[str, float] = {}
        """For each region that has lost leases of the period."""
        self._database = database

    @property
    def status(self) -> Status:
        if self.deleted_until:
            return "incomplete"
        return "provisional" if self.may_change else "final"

    def notes(self) -> list[str]:
        return [
            f"This bill is incomplete: keep_leases has deleted leases that {region} had until "
            f"{self.local(until):%Y-%m-%d %H:%M:%S %Z}, so its amounts may be too low."
            for region, until in self.deleted_until.items()
        ] + [f"This bill is provisional: {cause}." for cause in self.may_change]

    def accounts(self) -> list[AccountRow]:
        rows = [
            AccountRow(*key, t.leases, t.held_us / 1e6, payable(t.amount, key[1]), self.status)
            for key, t in self.totals.items()
        ]
        return sorted(rows, key=lambda row: (row.account, row.currency or ""))

    def local(self, seconds: float) -> datetime:
        return datetime.fromtimestamp(seconds, self.zone)

    async def add_up(self) -> None:
        async for _ in self._pages(_COLUMNS_FOR_TOTALS):
            pass

    async def lines(self) -> AsyncIterator[LeaseRow]:
        """By region, and then in the order of the grants."""
        async for region, parts in self._pages(_COLUMNS):
            status = self.status
            for lease, part in parts:
                yield LeaseRow(
                    account=lease.account or lease.gateway,
                    currency=lease.currency,
                    region=region,
                    gateway=lease.gateway,
                    lease_id=lease.lease_id,
                    node=lease.node,
                    vmi=lease.vmi,
                    price=lease.price,
                    price_period_s=lease.period_s,
                    held_from=self.local(part.from_us / 1e6),
                    held_until=self.local(part.until_us / 1e6),
                    held_s=part.held_us / 1e6,
                    minimum_adds_s=part.added_us / 1e6,
                    amount=unrounded(part.amount, lease.currency),
                    status=status,
                )

    async def _pages(
        self, columns: str
    ) -> AsyncIterator[tuple[str, list[tuple[BilledLease, Part]]]]:
        holdings = await self._look_ahead()
        select = f"SELECT serial, {columns} FROM fog_leases WHERE region = ? AND serial <= ?"
        for region, holding in holdings.items():
            first, last = await serials_of(self._database, region, holding.progress, self.period)
            earlier = await leases_live_at(self._database, region, columns, first)
            yield region, await self._count(earlier, holding)
            async for rows in self._database.scan(select, region, last, after=first):
                yield region, await self._count(rows, holding)
            # Deletion may have overtaken the reading.
            await self._look_for_deletion(region)

    async def _count(self, rows: list[Row], holding: HeldTime) -> list[tuple[BilledLease, Part]]:
        period_us = microseconds(self.period.since), microseconds(self.period.until)
        parts = await holding.parts(self._of_the_account(rows), period_us)
        for lease, part in parts:
            self.totals[lease.account or lease.gateway, lease.currency].add(part)
        return parts

    def _of_the_account(self, rows: list[Row]) -> list[BilledLease]:
        leases = starmap(BilledLease, rows)
        return [each for each in leases if self.account in (None, each.account or each.gateway)]

    async def _look_ahead(self) -> dict[str, HeldTime]:
        """Settle the status before the first line."""
        database, until = self._database, self.period.until
        # In this order: a region that nobody served after the period can add no grant to it.
        ended = time.time() >= until
        served = await database.served_elsewhere(await recorded_regions(database, self.region))
        regions = await recorded_regions(database, self.region)
        latest = max(map(_booked_until, (await recorded_regions(database)).values()), default=0)
        if not ended and latest < until:
            self.may_change.append("its period has not ended")
        holdings = {}
        for region, progress in regions.items():
            holdings[region] = await HeldTime.read(database, region, progress)
            await self._look_for_deletion(region)
            if not ended and latest < until:
                continue
            recorded_until = _booked_until(progress)
            running = region in served and recorded_until > latest - _LEFT_BEHIND_S
            if recorded_until < until and (running or not ended):
                self.may_change.append(f"{region} has not yet recorded the period's end")
            elif doubtful := await self._doubtful_leases(region, holdings[region]):
                leases = "1 lease is" if doubtful == 1 else f"{doubtful:,} leases are"
                self.may_change.append(
                    f"in {region}, {leases} not yet known to have been held through the "
                    "period's end"
                )
        return holdings

    async def _doubtful_leases(self, region: str, holding: HeldTime) -> int:
        rows = await self._database.fetch(
            f"SELECT serial, {_COLUMNS} FROM fog_leases WHERE region = ? AND {IS_LIVE}",
            *(region, region),
        )
        until_us = microseconds(self.period.until)
        return sum(not holding.is_settled(each, until_us) for each in self._of_the_account(rows))

    async def _look_for_deletion(self, region: str) -> None:
        deletion = await deletion_in(self._database, region)
        if deletion and microseconds(deletion.until) >= microseconds(self.period.since):
            self.deleted_until[region] = deletion.until


def _booked_until(progress: Progress) -> float:
    """No lease that the region grants from now on is booked before this."""
    return ClockDoubts(progress.doubted_steps).booking_time(progress.now, progress.wall)
