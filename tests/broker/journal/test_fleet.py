"""What a successor knows of an announced fleet."""

from broker.accounting.audit import audit
from broker.journal.retention import delete_unused_nodes
from fogwire.messages import Declined, Down
from tests.broker.allocator.test_announcements import DEMAND, OPEN, up
from tests.broker.journal.harness import RecordedHarness


async def claim(database):
    harness = await RecordedHarness.claim(database, **OPEN, demand=DEMAND, node_forget_s=1.0)
    harness.replan()
    return harness


async def test_a_vmi_that_slowed_while_it_waited_for_a_plan_is_never_sold_as_fast(database):
    harness = await claim(database)
    for turn in range(20):
        harness.node_says("edge", up(a=100.0 * (1 + turn % 2)))
    for delay_ms in (1.0, 40.0):
        harness.node_says("edge", up(a=200.0, b=delay_ms))
    await harness.commit()
    successor = await claim(database)
    assert isinstance(successor.allocate(2), Declined)
    assert [vmi.delay_ms for vmi in successor.allocator.state.config.vmis] == [42, 210]


async def test_names_that_come_and_go_leave_no_rows(database):
    harness = await claim(database)
    harness.node_says("used", up(a=1.0))
    harness.replan()
    harness.allocate(5)
    for number in range(50):
        harness.node_says(f"n{number}", up(a=1.0))
        harness.node_says(f"n{number}", Down())
        await harness.commit()
        harness.wait(1)
    await harness.commit()
    await delete_unused_nodes(database, "plant")
    for table in ("fog_changes", "fog_nodes", "fog_announcements"):
        nodes = await database.fetch(f"SELECT node FROM {table} WHERE node IS NOT NULL")
        assert nodes == [("used",)]
    assert harness.allocator.state.unused_changes == {}
    assert (await audit(database))["plant"].differences == []
