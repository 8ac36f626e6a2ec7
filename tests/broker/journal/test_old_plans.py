"""Plans that have been replaced are deleted, or packed if a kept record needs them."""

from broker.accounting.audit import audit
from broker.config.model import Vmi
from broker.journal import database as databases
from broker.journal import retention
from broker.journal.packing import read_setup
from fogwire.messages import Draining, Release, Up
from tests.broker.allocator.harness import IDLE_MS
from tests.broker.journal.harness import RecordedHarness

FLEET = tuple(Vmi("near", f"v{number:02}", 1.0) for number in range(60))


async def tidy(plant, keep_declines_s):
    await plant.commit()
    journal, progress = plant.journal.database, plant.allocator.progress()
    await retention.delete_old_declines(journal, "plant", keep_declines_s, progress)
    await retention.delete_unused_changes(journal, "plant", progress)
    await retention.pack_old_plans(journal, "plant")
    assert (await audit(journal))["plant"].differences == []
    rows = await journal.fetch("SELECT node, body FROM fog_changes ORDER BY serial")
    return [body for node, body in rows if node is None], [body for node, body in rows if node]


async def test_only_the_plans_that_a_kept_record_needs_are_kept(database, monkeypatch):
    monkeypatch.setattr(databases, "PAGE_ROWS", 3)
    plant = await RecordedHarness.claim(database, vmis=FLEET)

    def trade_under(*scales):
        for scale in scales:
            plant.reload(vmis=FLEET, price_scale=float(scale))
            plant.node_says("near", Up() if scale % 2 else Draining())
            plant.allocate(IDLE_MS)
            if scale == 3:
                plant.ask(Release(lease_id=plant.allocate().lease_id))
        plant.wait(1000), plant.wait(1000)

    def scales(plans):
        return [read_setup(body).config.price_scale for body in plans]

    trade_under(1, 2, 3, 4, 5, 6)
    plans, _ = await tidy(plant, 5000)
    assert scales(plans) == [1, 2, 3, 4, 5, 6]
    assert max(map(len, plans[:-1])) < len(plans[-1]) / 3
    plans, supplies = await tidy(plant, 100)
    assert (scales(plans), supplies) == ([3, 6], ["up", "draining"])
    trade_under(7, 8)
    assert scales((await tidy(plant, 3000))[0]) == [3, 7, 8]
    assert scales((await tidy(plant, 100))[0]) == [3, 8]
