"""An account pays for the time in which its VMI was ready and worked, and for no other."""

import random
from fractions import Fraction

import pytest
from msgspec.structs import replace

from broker.accounting.audit import audit
from broker.accounting.ledger import Selection, ledger_rows
from broker.allocator import billing
from broker.allocator.commands import ClockStep, Pause, Undeliverable
from broker.journal.retention import delete_old_leases
from fogwire.messages import Cancel, Down, Granted, Release, Renew, ReportReady, Up
from tests.broker.accounting.books import DAY, HOUR, HOURLY, JAN, bill_of, on_both, region

ONCE = replace(HOURLY, per_s=None, minimum_s=0.0)
WELL, BROKEN = Up(reports_ready=True, faults={}), Up(reports_ready=True, faults={"a": "timed out"})


async def starting(database, **settings):
    plant = await region(database, **settings)
    plant.node_says("near", WELL)
    grant = plant.allocate()
    assert (grant.node, grant.vmi, grant.starting) == ("near", "a", True)
    return plant, grant


async def cost(plant):
    """The one lease's seconds and amount, on which the bill, the ledger and the audit agree."""
    await plant.commit()
    database = plant.journal.database
    [line] = (await bill_of(database, 0, JAN + 400 * DAY)).listed
    [row] = [row async for row in ledger_rows(database, Selection(), amounts=True)]
    [audited] = (await audit(database)).values()
    assert (row.held_s, row.amount) == (line.held_s, line.amount)
    assert (audited.revenue, audited.differences) == (pytest.approx(float(line.amount)), [])
    return line.held_s, float(line.amount)


@on_both
async def test_a_rate_runs_from_ready(database):
    plant, grant = await starting(database)
    plant.wait(500)
    assert (
        billing.sure_amount(
            plant.allocator.state, plant.allocator.state.inventory.leases[grant.lease_id]
        )
        == 0
    )
    plant.node_says("near", ReportReady(lease_id=grant.lease_id))
    plant.wait(900)
    plant.ask(Release(lease_id=grant.lease_id))
    assert await cost(plant) == (900, pytest.approx(grant.price / 4))


@pytest.mark.parametrize("terms", [HOURLY, ONCE], ids=["rate", "once"])
@pytest.mark.parametrize("ending", ["live", "released", "failed", "expired"])
async def test_a_lease_that_is_never_ready_costs_nothing(database, terms, ending):
    plant, grant = await starting(database, billing=terms, lease_ttl_s=100.0)
    plant.wait(200 if ending == "expired" else 50)
    if ending == "released":
        plant.ask(Release(lease_id=grant.lease_id))
    elif ending == "failed":
        plant.node_says("near", Release(lease_id=grant.lease_id, cause="failed"))
    assert await cost(plant) == (0, 0)


@pytest.mark.parametrize("terms", [HOURLY, ONCE], ids=["rate", "once"])
async def test_a_lease_that_its_node_could_not_be_sent_costs_nothing(database, terms):
    plant = await region(database, billing=terms)
    grant = plant.allocate()
    plant.wait(1)
    plant.handle(Undeliverable(grant.lease_id, "too large"))
    assert await cost(plant) == (0, 0)


@pytest.mark.parametrize(("cause", "paid_s"), [("failed", 6), ("finished", 60), (None, 60)])
async def test_only_a_failed_lease_is_spared_the_minimum(database, cause, paid_s):
    plant, grant = await starting(database)
    plant.node_says("near", ReportReady(lease_id=grant.lease_id))
    plant.wait(6)
    plant.node_says("near", Release(lease_id=grant.lease_id, cause=cause))
    assert await cost(plant) == (6, pytest.approx(grant.price * paid_s / HOUR))


async def test_a_single_price_falls_where_the_lease_became_ready(database):
    plant, grant = await starting(database, billing=ONCE)
    plant.wait(HOUR + 5)
    await plant.commit()
    before = await bill_of(database, JAN, JAN + HOUR)
    plant.node_says("near", ReportReady(lease_id=grant.lease_id))
    await plant.commit()
    assert (before.status, before.listed[0].amount) == ("final", "0.00")
    assert (await bill_of(database, JAN, JAN + HOUR)).listed == before.listed
    [total] = (await bill_of(database, JAN + HOUR)).totals.values()
    assert total.amount == Fraction(repr(grant.price))


@on_both
@pytest.mark.parametrize("trouble", [BROKEN, Down()], ids=["fault", "down"])
async def test_time_without_a_working_vmi_is_free_across_periods_and_restarts(database, trouble):
    plant, grant = await starting(database, node_grace_s=DAY)
    plant.node_says("near", ReportReady(lease_id=grant.lease_id))
    plant.wait(HOUR - 100)
    plant.node_says("near", trouble)
    plant.wait(200)
    await plant.commit()
    first = await bill_of(database, JAN, JAN + HOUR)
    plant = await region(database, plant.now + HOUR, node_grace_s=DAY)
    plant.node_says("near", WELL)
    plant.wait(50)
    plant.ask(Release(lease_id=grant.lease_id))
    assert (await cost(plant))[0] == HOUR - 100 + 50
    hours = [await bill_of(database, JAN + n * HOUR, JAN + (n + 1) * HOUR) for n in range(3)]
    assert [[line.held_s for line in hour.listed] for hour in hours] == [[HOUR - 100], [], [50]]
    assert (first.status, first.listed) == ("final", hours[0].listed)
    plant.wait(DAY), plant.wait(DAY)
    await delete_old_leases(database, "plant", 600, plant.allocator.progress())
    assert await database.fetch("SELECT * FROM fog_spans") == []


@pytest.mark.parametrize("ending", ["release", "cancel", "node", "walk away"])
async def test_no_ending_after_an_outage_costs_more_than_walking_away(database, ending):
    plant = await region(database, lease_ttl_s=2.0, billing=replace(HOURLY, minimum_s=0.0))
    grant = plant.allocate()
    plant.now += 8
    plant.handle(Pause("mqtt", 8))
    if ending == "node":
        plant.node_says(grant.node, Release(lease_id=grant.lease_id))
    elif ending == "release":
        plant.ask(Release(lease_id=grant.lease_id))
    elif ending == "cancel":
        plant.ask(Cancel(request_id=grant.request_id))
    plant.wait(3)
    assert (await cost(plant))[0] == 2


@pytest.mark.parametrize("seed", range(6))
async def test_whatever_befalls_leases_each_second_that_worked_is_billed_once(database, seed):
    """And no bill changes once it is final. The count of seconds here is kept on its own."""
    dice, terms = random.Random(seed), {"lease_ttl_s": DAY, "node_grace_s": DAY}
    plant = await region(database, **terms)
    plant.node_says("near", WELL)
    plant.node_says("far", Down())
    news, offset_s, live, worked_s, finals = WELL, 0.0, {}, {}, {}
    for _ in range(70):
        act, grant = dice.random(), dice.choice([*live.values()] or [None])
        if act < 0.2 and isinstance(new := plant.allocate(), Granted):
            live[new.vmi] = new
        elif act < 0.45 and grant:
            plant.node_says("near", ReportReady(lease_id=grant.lease_id))
            worked_s.setdefault(grant.lease_id, 0)
        elif act < 0.55 and grant:
            plant.ask(dice.choice([Release, Renew])(lease_id=grant.lease_id))
            live = {vmi: each for vmi, each in live.items() if each.lease_id in plant.live}
        elif act < 0.85:
            plant.node_says("near", news := dice.choice([WELL, WELL, BROKEN, Down()]))
        else:
            plant.handle(ClockStep(offset_s := offset_s + dice.randrange(-200, 300)))
        plant.wait(seconds := dice.randrange(1, 60))
        for vmi, each in live.items():
            if each.lease_id in worked_s and (news is WELL or (news is BROKEN and vmi == "b")):
                worked_s[each.lease_id] += seconds
        await plant.commit()
        since = JAN + 100 * ((plant.now - offset_s - JAN) // 100 - 1)
        if (bill := await bill_of(database, since, since + 100)).status == "final":
            assert finals.setdefault(since, bill.listed) == bill.listed
    billed_s = dict.fromkeys(worked_s, 0)
    for since in range(int(JAN) - 3000, int(JAN) + 6000, 100):
        bill = await bill_of(database, since, since + 100)
        assert finals.get(since, bill.listed) == bill.listed
        for line in bill.listed:
            if line.held_s:
                billed_s[line.lease_id] += line.held_s
    assert billed_s == worked_s
    assert any(worked_s.values())
    assert any(finals.values())
