"""Finding requests by their ids or their gateway, and the state that one of them met.

No index serves these. Ids are random, so an index of them would add a page to the commit for each
decision, and take minutes to build in an upgrade. To read a million rows takes under a second.
"""

from itertools import starmap
from typing import Any

import msgspec
from msgspec import Struct

from broker.allocator.records import FORGOTTEN, Cancellation, Decline, Lease, Setup
from broker.journal.database import Database
from broker.journal.history import leases_live_at
from broker.journal.plan_compression import unpacked
from broker.journal.retention import deletion_in
from broker.journal.schema import CANCELLATIONS, DECLINES, LEASES, Table

Recorded = Lease | Decline | Cancellation

_SERIALS_AT_ONCE = 200_000
"""A tenth of a second's reading. SQLite cannot reuse its log while a statement runs."""


class Moment(Struct, frozen=True):
    """All that a decision depended on."""

    setup: Setup
    leases: list[Lease]
    supplies: dict[str, str]


async def latest_requests(
    database: Database, region: str, *, any_id: str | None, gateway: str | None, most: int
) -> list[Recorded]:
    """Up to `most` of each kind. `any_id` is a request's or a lease's."""
    found: list[Recorded] = []
    for table in (LEASES, DECLINES, CANCELLATIONS):
        conditions, values = [], []
        if gateway is not None:
            conditions.append("gateway = ?")
            values.append(gateway)
        if any_id is not None:
            ids = ("request_id", "lease_id") if table is LEASES else ("request_id",)
            conditions.append(f"? IN ({', '.join(ids)})")
            values.append(any_id)
        found += await _latest(database, table, region, " AND ".join(conditions), values, most)
    return found


async def _latest(
    database: Database, table: Table, region: str, condition: str, values: list[str], most: int
) -> list[Any]:
    in_region = f"FROM {table.name} WHERE region = ?"
    [(first, last)] = await database.fetch(
        f"SELECT (SELECT serial {in_region} ORDER BY serial LIMIT 1), "
        f"(SELECT serial {in_region} ORDER BY serial DESC LIMIT 1)",
        *(region, region),
    )
    found: list[Any] = []
    while last is not None and last >= first and len(found) < most:
        rows = await database.fetch(
            f"SELECT {table.columns} {in_region} AND serial > ? AND serial <= ? AND {condition} "
            f"ORDER BY serial DESC LIMIT {most - len(found)}",
            *(region, last - _SERIALS_AT_ONCE, last, *values),
        )
        found += starmap(table.record, rows)
        last -= _SERIALS_AT_ONCE
    return found


async def moment_before(database: Database, region: str, serial: int) -> Moment | None:
    """None if part of it has been deleted."""
    earlier = "FROM fog_changes WHERE region = ? AND serial < ?"
    plans = await database.fetch(
        f"SELECT body {earlier} AND node IS NULL ORDER BY serial DESC LIMIT 1", region, serial
    )
    plan = await unpacked(database, region, plans[0][0]) if plans else None
    supplies = await database.fetch(
        "SELECT node, body FROM fog_changes WHERE region = ? AND body <> ? "
        f"AND serial IN (SELECT max(serial) {earlier} AND node IS NOT NULL GROUP BY node)",
        *(region, FORGOTTEN, region, serial),
    )
    held = await leases_live_at(database, region, LEASES.columns, serial - 1)
    deletion = await deletion_in(database, region)
    if plan is None or (deletion is not None and deletion.serial > serial):
        return None
    setup = msgspec.json.decode(plan, type=Setup)
    return Moment(setup, [Lease(*row[1:]) for row in held], dict(supplies))
