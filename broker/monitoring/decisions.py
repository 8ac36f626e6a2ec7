"""A region's latest decisions, searched for in the journal. They hold no lease id and no task."""

import asyncio
from typing import Annotated, Any

from msgspec import Meta, Struct

from broker.allocator.records import Decline, Lease
from broker.journal.database import Database
from broker.journal.history import recorded_regions, utc
from broker.journal.schema import DECLINES, LEASES, Table
from broker.monitoring.fleet import without_lease_ids
from broker.monitoring.time_slicing import PAUSE_S
from fogwire.protocol.price_text import price_unit

_MOST_FOUND = 50
_SERIALS_AT_ONCE = 1_000
"""The region's next commit waits for one such query, of a fraction of a millisecond."""
_MOST_SERIALS = 50_000
"""One search reads no more. Its answer says where the next can go on."""


class DecisionSearch(Struct, frozen=True, forbid_unknown_fields=True):
    region: str
    gateway: Annotated[str, Meta(max_length=256, pattern=r"^[^\x00]*$")] = ""
    """Any part of its name."""
    outcome: Annotated[str, Meta(pattern=r"^[a-z_]{0,32}$")] = ""
    """`granted`, `failed` for grants whose worker failed, `declined`, or a decline's reason."""
    before: Annotated[int, Meta(ge=0, le=2**63 - 1)] | None = None


async def find_decisions(database: Database, search: DecisionSearch) -> dict[str, Any]:
    """Newest first, with the `before` that finds the older ones, or None if there are none."""
    progress = (await recorded_regions(database)).get(search.region)
    before = progress.serial + 1 if progress else 0
    if search.before is not None:
        before = min(before, search.before)
    first = await _first_serial(database, search.region) or before
    found: list[Lease | Decline] = []
    stop = max(before - _MOST_SERIALS, first)
    while before > stop and len(found) < _MOST_FOUND:
        start = max(before - _SERIALS_AT_ONCE, stop)
        for table, condition, values in _conditions(search):
            rows = await database.fetch(
                f"SELECT {table.columns} FROM {table.name} WHERE region = ? AND serial >= ? "
                f"AND serial < ?{condition} ORDER BY serial DESC LIMIT {_MOST_FOUND}",
                *(search.region, start, before, *values),
            )
            found += [(Lease if table is LEASES else Decline)(*row) for row in rows]
            await asyncio.sleep(PAUSE_S)
        before = start
    found.sort(key=lambda decision: -decision.serial)
    if len(found) >= _MOST_FOUND:
        del found[_MOST_FOUND:]
        before = found[-1].serial
    decisions = [describe_decision(decision) for decision in found]
    return {"decisions": decisions, "before": before if before > first else None}


def describe_decision(decision: Lease | Decline) -> dict[str, Any]:
    asked = {
        "transport": decision.transport,
        "gateway": decision.gateway,
        "request_id": decision.request_id,
        "deadline_ms": decision.deadline_ms,
        "zone": decision.zone,
        "service": decision.service,
    }
    if isinstance(decision, Decline):
        return {"at": utc(decision.at), "outcome": decision.reason, **asked}
    granted = {
        "node": decision.node,
        "vmi": decision.vmi,
        "delay_ms": decision.delay_ms,
        "price": decision.price,
        "price_unit": price_unit(decision.currency, decision.period_s),
    }
    if decision.end_reason is not None:
        detail = decision.end_detail and without_lease_ids(decision.end_detail)
        granted["end"] = {
            "reason": decision.end_reason,
            "cause": decision.end_cause,
            "detail": detail,
        }
    return {"at": utc(decision.granted_at), "outcome": "granted", **asked, **granted}


def _conditions(search: DecisionSearch) -> list[tuple[Table, str, list[str]]]:
    named, names = "", []
    if search.gateway:
        # Both databases have `replace`, and it gives no character a meaning, as LIKE does.
        named, names = " AND replace(gateway, ?, '') <> gateway", [search.gateway]
    grants, declines = (LEASES, named, names), (DECLINES, named, names)
    return {
        "": [grants, declines],
        "granted": [grants],
        "failed": [(LEASES, f"{named} AND end_cause = 'failed'", names)],
        "declined": [declines],
    }.get(search.outcome, [(DECLINES, f"{named} AND reason = ?", [*names, search.outcome])])


async def _first_serial(database: Database, region: str) -> int | None:
    firsts = [
        await database.fetch(f"SELECT min(serial) FROM {table.name} WHERE region = ?", region)
        for table in (LEASES, DECLINES)
    ]
    return min((serial for [(serial,)] in firsts if serial is not None), default=None)
