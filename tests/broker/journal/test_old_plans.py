"""Plans that have been replaced are deleted, or packed if a kept record needs them."""

import json
import random

import msgspec
from msgspec.structs import replace

from broker.accounting.audit import audit
from broker.allocator.records import Setup
from broker.config.model import Billing, Vmi, fastest_first
from broker.journal import database as databases
from broker.journal import retention
from broker.journal.choose_database import database_at
from broker.journal.copying import migrate
from broker.journal.plan_compression import unpacked
from fogwire.messages import Draining, Release, Up
from tests.broker.allocator.harness import IDLE_MS, REGION
from tests.broker.journal.harness import RecordedHarness

FLEET = tuple(Vmi("near", f"v{number:02}", 1.0) for number in range(60))


async def tidy(plant, keep_declines_s):
    await plant.commit()
    journal, progress = plant.journal.database, plant.allocator.progress()
    await retention.delete_old_declines(journal, "plant", keep_declines_s, progress)
    await retention.delete_unused_changes(journal, "plant", progress)
    await retention.pack_old_plans(journal, "plant")
    assert (await audit(journal))["plant"].differences == []
    supplies = "SELECT body FROM fog_changes WHERE node IS NOT NULL ORDER BY serial"
    return await plans_in(journal), [body for (body,) in await journal.fetch(supplies)]


async def plans_in(database):
    rows = await database.fetch("SELECT body FROM fog_changes WHERE node IS NULL ORDER BY serial")
    return [await unpacked(database, "plant", body) for (body,) in rows]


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
        return [json.loads(body)["config"]["price_scale"] for body in plans]

    trade_under(1, 2, 3, 4, 5, 6)
    plans, _ = await tidy(plant, 5000)
    assert scales(plans) == [1, 2, 3, 4, 5, 6]
    plans, supplies = await tidy(plant, 100)
    assert (scales(plans), supplies) == ([3, 6], ["up", "draining"])
    trade_under(7, 8)
    assert scales((await tidy(plant, 3000))[0]) == [3, 7, 8]
    assert scales((await tidy(plant, 100))[0]) == [3, 8]


async def test_a_drifting_fleets_plans_are_small_and_whole_and_move_with_the_journal(
    tmp_path, postgres
):
    dice, path = random.Random(0), str(tmp_path / "j.db")
    nodes = {f"n{number}": [dice.uniform(1, 2) for _ in range(5)] for number in range(40)}
    stored = "SELECT count(*), sum(length(body)) FROM {}"
    async with database_at(path, writable=True) as database:
        plant = await RecordedHarness.claim(database)
        for node in [*nodes, *nodes]:
            nodes[node] = [delay_ms * 1.01 for delay_ms in nodes[node]]
            fleet = [Vmi(n, f"v{v}", ms) for n in nodes for v, ms in enumerate(nodes[n])]
            accounts = tuple((f'{name}}},{{"\uffff*', name) for name in nodes)
            config = replace(
                REGION, vmis=fastest_first(fleet), billing=Billing("EUR", accounts=accounts)
            )
            body = msgspec.json.encode(Setup(config, {}, 0.0)).decode()
            plant.allocator.state.record_change(None, body)
            plant.allocate(IDLE_MS)
        await plant.commit()
        whole = await plans_in(database)
        await retention.pack_old_plans(database, "plant")
        [(_, plans)], [(count, bases)] = [
            await database.fetch(stored.format(t)) for t in ("fog_changes", "fog_plan_bases")
        ]
        assert (await plans_in(database), count > 1) == (whole, True)
        assert plans + bases < sum(map(len, whole)) / 8
    await migrate(path, postgres.url)
    async with database_at(postgres.url, writable=True) as moved:
        await retention.pack_old_plans(moved, "plant")
        assert await plans_in(moved) == whole
        await moved.execute("DELETE FROM fog_declines")
        await retention.delete_unused_changes(moved, "plant", plant.allocator.progress())
        assert await plans_in(moved) == whole[-1:]
        assert (await moved.fetch(stored.format("fog_plan_bases")))[0][0] == 1
