"""Journals that are written directly, since a service would take months to fill them."""

from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager
from typing import Any

import msgspec

from broker.allocator.records import Lease, Progress
from broker.journal.choose_database import database_at
from broker.journal.database import Database, Write
from broker.journal.journal import Journal
from broker.journal.schema import LEASES, RegionRow

PAST = "past"
"""The region of these leases."""


def lease_of(serial: int, **fields: Any) -> Lease:
    """An ended lease. `fields` must give its gateway, its price, its times and its `end_serial`."""
    return Lease(
        *(PAST, serial, "mqtt"),
        request_id=f"request-{serial}",
        deadline_ms=20.0,
        max_price=None,
        valid_until=None,
        task_digest=0,
        task=None,
        lease_id=f"{serial:032x}",
        node="edge-1",
        vmi=f"v{serial % 100}",
        delay_ms=10.0,
        qoe=1.0,
        first_expires_at=None,
        began_s=fields["granted_at"],
        due_s=None,
        end_reason="released",
        **fields,
    )


@asynccontextmanager
async def journal_of(
    state: str, pages: Iterable[list[Lease]], setback_s: float = 0.0
) -> AsyncIterator[Database]:
    async with database_at(state, writable=True) as database:
        await database.share_out([PAST])
        epoch, serial, now = (await Journal(database).claim(PAST)).epoch, 0, 0.0
        for leases in pages:
            serial = max(serial, *(lease.end_serial or 0 for lease in leases))
            now = max(now, *(lease.ended_at or 0.0 for lease in leases))
            progress = msgspec.json.encode(Progress(serial, now, setback_s=setback_s)).decode()
            await database.write(
                [Write(RegionRow(PAST, epoch, progress, "{}"), {LEASES: leases}, {})]
            )
        yield database
