"""The requests that a region served, as a trace that `fit` and `simulate` read."""

import math
from collections.abc import AsyncIterator
from datetime import datetime

from msgspec import Struct

from broker.allocator.records import Decline, Lease
from broker.errors import BadInputError
from broker.journal.database import Database
from broker.journal.history import Period, history, recorded_regions, utc
from broker.journal.journal import Journal

DETAILS = "zone", "service", "gateway"
"""The columns that a CSV has only if they are asked for."""


class TraceRow(Struct):
    time: datetime
    deadline_ms: float
    hold_s: float | None
    outcome: str
    zone: str | None
    service: str | None
    gateway: str


async def trace_rows(
    database: Database, region: str | None, period: Period
) -> AsyncIterator[TraceRow]:
    """The requests of one region, as far back as both its declines and its leases are kept."""
    regions = await recorded_regions(database, region)
    if len(regions) > 1:
        raise BadInputError(f"choose a region with --region: {', '.join(regions)}")
    for name, progress in regions.items():
        setup = await Journal(database).latest_setup(name)
        # Further back only grants are left, and they would be mistaken for the whole demand.
        kept_from = progress.wall - setup.config.keep_declines_s if setup else math.inf
        whole = Period(max(period.since, kept_from), period.until)
        async for serial, record in history(database, name, progress.serial):
            if isinstance(record, Decline) and record.at in whole:
                yield _row(record, record.at, None, record.reason)
            elif isinstance(record, Lease) and serial == record.serial:
                began, ended = record.granted_at, record.ended_at
                hold_s = None if ended is None else round(max(ended - began, 0.0), 6)
                if began in whole:
                    yield _row(record, began, hold_s, "granted")


def _row(record: Lease | Decline, at: float, hold_s: float | None, outcome: str) -> TraceRow:
    details = record.zone, record.service, record.gateway
    return TraceRow(utc(at), record.deadline_ms, hold_s, outcome, *details)
