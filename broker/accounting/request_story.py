"""A request's story: what was asked, what stood in its way, and what came of it."""

import asyncio
import importlib
from datetime import datetime

from msgspec import Struct

from broker.accounting.held_time import HeldTime
from broker.accounting.ledger import charged_rows, deleted_leases_text
from broker.allocator.leases import as_time
from broker.allocator.records import Cancellation, Decline, Lease, Progress, Setup
from broker.journal.database import Database
from broker.journal.history import recorded_regions, utc
from broker.journal.journal import Journal
from broker.journal.request_search import Moment, Recorded, latest_requests, moment_before
from broker.journal.retention import deletion_in
from fogwire.messages import Declined


class Asked(Struct):
    deadline_ms: float
    prefer: str
    max_price: float | None
    valid_until: datetime | None
    zone: str | None
    service: str | None
    avoid: list[str]


class VmiStory(Struct):
    node: str
    vmi: str
    standing: str
    """What kept the request from it; or `granted`, or `free` if it could have had it."""
    delay_ms: float | None
    price: float | None
    detail: str | None


class LeaseStory(Struct):
    lease_id: str
    node: str
    vmi: str
    delay_ms: float
    price: float
    starting: bool
    """It has not become ready, and if it has ended it never did."""
    ready_at: datetime | None
    moved_to: str | None
    degraded: bool
    at_risk: str | None
    ended_at: datetime | None
    end_reason: str | None
    end_cause: str | None
    end_detail: str | None
    held_s: float
    """This and the amount are the ledger's."""
    amount: str
    account: str


class Story(Struct):
    region: str
    transport: str
    gateway: str
    request_id: str
    at: datetime
    outcome: str
    """`granted`, `declined` or `cancelled`."""
    asked: Asked | None = None
    reason: str | None = None
    fallback: str | None = None
    message: str | None = None
    """What `explain` gives for a decline."""
    currency: str | None = None
    price_period_s: float | None = None
    lease: LeaseStory | None = None
    vmis: list[VmiStory] | None = None


class Stories(Struct):
    requests: list[Story]
    """The latest first."""
    notes: list[str]


async def tell(
    database: Database, *, any_id: str | None, gateway: str | None, region: str | None, most: int
) -> Stories:
    """Only a search by id works out how the fleet stood, since that needs the plan built again."""
    regions = await recorded_regions(database, region)
    if any_id is not None:
        setups = [await Journal(database).latest_setup(name) for name in regions]
        loading = asyncio.get_running_loop().run_in_executor(None, _load_the_mathematics, setups)
    found: list[Recorded] = []
    for name in regions:
        found += await latest_requests(
            database, name, any_id=any_id, gateway=gateway, most=most + 1
        )
    found.sort(key=lambda record: (_time_of(record), record.serial), reverse=True)
    stories = Stories([], [])
    for record in found[:most]:
        story = await _story(database, record, regions[record.region])
        stories.requests.append(story)
        if any_id is None or isinstance(record, Cancellation):
            continue
        await loading
        if moment := await moment_before(database, record.region, record.serial):
            _add_fleet(story, record, moment)
        else:
            stories.notes.append(
                "How the VMIs stood cannot be told: keep_leases has deleted leases of that time."
            )
    if len(found) > most:
        stories.notes.append(f"Only the latest {most:,} are shown; --limit shows more.")
    elif any_id is None or not found:
        for name, progress in regions.items():
            stories.notes += await _deletions(database, name, progress)
    return stories


def _load_the_mathematics(setups: list[Setup | None]) -> None:
    """That takes longer than the search, and so is done beside it."""
    importlib.import_module("broker.planning.plans")
    if any(setup and setup.config.demand.distribution for setup in setups):
        importlib.import_module("scipy.stats")


async def _story(database: Database, record: Recorded, progress: Progress) -> Story:
    who = record.region, record.transport, record.gateway, record.request_id, utc(_time_of(record))
    if isinstance(record, Cancellation):
        return Story(*who, "cancelled")
    terms = record.deadline_ms, record.prefer, record.max_price, as_time(record.valid_until)
    asked = Asked(*terms, record.zone, record.service, (record.avoid or "").split())
    if isinstance(record, Decline):
        return Story(*who, "declined", asked, record.reason, record.fallback)
    [charge] = await charged_rows([record], await HeldTime.read(database, record.region, progress))
    lease = LeaseStory(
        *(record.lease_id, record.node, record.vmi, record.delay_ms, record.price),
        starting=bool(record.starting),
        ready_at=charge.ready_at,
        moved_to=record.moved_to,
        degraded=bool(record.degraded),
        at_risk=record.at_risk,
        ended_at=charge.ended_at,
        end_reason=record.end_reason,
        end_cause=record.end_cause,
        end_detail=record.end_detail,
        held_s=charge.held_s,
        amount=charge.amount,
        account=charge.account,
    )
    return Story(
        *who,
        "granted",
        asked,
        currency=record.currency,
        price_period_s=record.period_s,
        lease=lease,
    )


def _add_fleet(story: Story, record: Lease | Decline, moment: Moment) -> None:
    # These bring in numpy, which a list of a gateway's requests need not wait for.
    from broker.allocator.decline_reasons import explained, standings
    from broker.allocator.inventory import Inventory, Need
    from broker.planning.plans import build_plan

    setup, need, now = moment.setup, Need.of(record), _time_of(record)
    config = setup.config
    plan = build_plan(config, setup.tuning) if config.vmis else None
    inventory = Inventory(config, plan, setup.window_start, moment.leases, moment.supplies)
    got = (record.node, record.vmi) if isinstance(record, Lease) else None
    story.vmis = [
        VmiStory(
            each.vmi.node,
            each.vmi.name,
            "granted" if (each.vmi.node, each.vmi.name) == got else each.obstacle or "free",
            each.delay_ms,
            each.price,
            each.detail,
        )
        for each in standings(inventory, need, now)
    ]
    if isinstance(record, Decline):
        declined = Declined(request_id=record.request_id, reason=record.reason)
        story.message = explained(inventory, need, declined, now).message
        if config.billing is not None:
            story.currency, story.price_period_s = config.billing.currency, config.billing.per_s


async def _deletions(database: Database, region: str, progress: Progress) -> list[str]:
    notes = []
    if setup := await Journal(database).latest_setup(region):
        kept_from = progress.wall - setup.config.keep_declines_s
        if kept_from > (progress.first_served or progress.wall):
            notes.append(
                f"keep_declines has deleted any declines that {region} made before "
                f"{utc(kept_from):%Y-%m-%dT%H:%M:%SZ}."
            )
    if deletion := await deletion_in(database, region):
        notes.append(f"{deleted_leases_text(region, utc(deletion.until))}.")
    return notes


def _time_of(record: Recorded) -> float:
    return record.granted_at if isinstance(record, Lease) else record.at
