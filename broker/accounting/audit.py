"""The audit: every recorded decision is taken again, from the state that the journal shows."""

import asyncio
import math
from collections.abc import Hashable
from datetime import datetime

import msgspec
from msgspec import Struct

from broker.allocator import charges
from broker.allocator.inventory import Inventory, Need
from broker.allocator.records import FORGOTTEN, Change, Decline, Lease, Setup
from broker.journal.database import Database
from broker.journal.history import Resumption, history, recorded_regions, utc
from broker.planning.plans import build_plan
from fogwire.protocol.price_text import format_price
from policy.price_plan import PricePlan

MOST_LISTED = 100
_TOLERANCE = 1e-6
"""Of a price, relatively. Tables built by another release of numpy or scipy differ by less."""


class Difference(Struct):
    serial: int
    at: datetime
    gateway: str
    request_id: str
    recorded: str
    expected: str


class RegionAudit(Struct):
    granted: int = 0
    declined: int = 0
    revenue: float = 0.0
    """In the `currency` of the latest charge. A lease with a rate counts once it has ended."""
    currency: str | None = None
    other_revenue: dict[str, float] = {}
    """In each other currency that the region has had. The key of a bare number is empty."""
    difference_count: int = 0
    differences: list[Difference] = []
    """The first `MOST_LISTED`."""
    deleted_until: datetime | None = None
    """`keep_leases` has deleted leases up to then. Only later decisions are checked and counted."""


async def audit(database: Database, only: str | None = None) -> dict[str, RegionAudit]:
    plans: dict[Hashable, PricePlan] = {}
    audits = {}
    for region, progress in (await recorded_regions(database, only)).items():
        replay = _Replay(plans)
        async for serial, record in history(database, region, progress.serial):
            if isinstance(record, Change):
                await replay.change(record)
            elif isinstance(record, Resumption):
                await replay.resume(record)
            elif isinstance(record, Lease) and serial == record.end_serial:
                replay.end(record)
            else:
                replay.decide(record)
        audits[region] = replay.result
    return audits


class _Replay:
    """It follows what was recorded, right or wrong, so one fault is reported once."""

    def __init__(self, plans: dict[Hashable, PricePlan]) -> None:
        self.result = RegionAudit()
        self._plans = plans
        self._inventory: Inventory | None = None
        self._supplies: dict[str, str] = {}

    async def resume(self, resumption: Resumption) -> None:
        self.result.deleted_until = utc(resumption.deletion.until)
        self._inventory, self._supplies = None, {}
        for change in resumption.changes:
            await self.change(change)
        for lease in resumption.leases:
            self._hold(lease)

    async def change(self, change: Change) -> None:
        inventory = self._inventory
        if change.node is not None:
            if change.body == FORGOTTEN:
                self._supplies.pop(change.node, None)
                return
            self._supplies[change.node] = change.body
            if inventory is not None:
                inventory.set_supplies({change.node: change.body})
            return
        setup = msgspec.json.decode(change.body, type=Setup)
        plan = await self._plan_of(setup) if setup.config.vmis else None
        leases = inventory.leases.values() if inventory else ()
        self._inventory = Inventory(setup.config, plan, setup.window_start, leases, self._supplies)

    async def _plan_of(self, setup: Setup) -> PricePlan:
        key = setup.config.plan_key(), msgspec.json.encode(setup.tuning)
        if key not in self._plans:
            if len(self._plans) >= 4:
                del self._plans[next(iter(self._plans))]
            self._plans[key] = await asyncio.to_thread(build_plan, setup.config, setup.tuning)
        return self._plans[key]

    def end(self, lease: Lease) -> None:
        if lease.period_s is not None:
            self._earn(lease)
        if self._inventory is not None and lease.lease_id in self._inventory.leases:
            self._inventory.remove(lease)

    def decide(self, record: Lease | Decline) -> None:
        result, inventory = self.result, self._inventory
        if isinstance(record, Lease):
            result.granted += 1
            if record.period_s is None:
                self._earn(record)
        else:
            result.declined += 1
        if inventory is None:
            self._differ(record, "a configuration before it")
            return
        if expected := _disagreement(inventory, record):
            self._differ(record, expected)
        if isinstance(record, Lease):
            self._hold(record)

    def _earn(self, lease: Lease) -> None:
        result = self.result
        if lease.currency != result.currency:
            if result.revenue:
                result.other_revenue[result.currency or ""] = result.revenue
            result.currency = lease.currency
            result.revenue = result.other_revenue.pop(lease.currency or "", 0.0)
        result.revenue += charges.final_amount(lease)

    def _hold(self, lease: Lease) -> None:
        if self._inventory is not None and _clash(self._inventory, lease) is None:
            self._inventory.add(lease)

    def _differ(self, record: Lease | Decline, expected: str) -> None:
        self.result.difference_count += 1
        if len(self.result.differences) < MOST_LISTED:
            recorded = (
                record.reason
                if isinstance(record, Decline)
                else _grant(record.node, record.vmi, record.price)
            )
            at = utc(_time_of(record))
            self.result.differences.append(
                Difference(record.serial, at, record.gateway, record.request_id, recorded, expected)
            )


def _disagreement(inventory: Inventory, record: Lease | Decline) -> str | None:
    """What the policy gives, if that is not what was recorded."""
    if isinstance(record, Lease) and (clash := _clash(inventory, record)):
        return clash
    sale = inventory.judge(Need.of(record), _time_of(record))
    if isinstance(sale, str):
        return None if isinstance(record, Decline) and record.reason == sale else sale
    vmi = sale.vmi
    agrees = (
        isinstance(record, Lease)
        and (record.node, record.vmi, record.delay_ms) == (vmi.node, vmi.name, sale.delay_ms)
        and math.isclose(record.price, sale.price, rel_tol=_TOLERANCE)
        and math.isclose(record.qoe, sale.qoe, rel_tol=_TOLERANCE)
    )
    return None if agrees else _grant(vmi.node, vmi.name, sale.price)


def _clash(inventory: Inventory, lease: Lease) -> str | None:
    if lease.vmi in inventory.by_node.get(lease.node, ()):
        return "a free VMI: this one was already leased"
    if (lease.transport, lease.gateway, lease.request_id) in inventory.by_request:
        return "no second lease: this request already held one"
    return None


def _time_of(record: Lease | Decline) -> float:
    return record.granted_at if isinstance(record, Lease) else record.at


def _grant(node: str, vmi: str, price: float) -> str:
    return f"{node}/{vmi} at {format_price(price)}"
