import asyncio
import contextlib
import itertools
import random

import pytest

from fogwire import BlockingGateway, Gateway, LinkError, RequestError
from tests.fogwire.gateways.plant import DEADLINE_MS, PATIENT_S, Plant
from tests.fogwire.region import FakeBroker, address_of, grant
from tests.servers.waiting import eventually_async

QUOTA = "max_leases_per_gateway = 1"
IN_HALL_A = {"hall-a": 1, "hall-b": 100}
IN_HALL_B = {"hall-a": 100, "hall-b": 1, "yard": 1}


@pytest.fixture
async def plant(mosquitto, tmp_path, request):
    async with Plant(mosquitto.url, tmp_path, getattr(request, "param", "")) as running:
        yield running


def region_with(settings):
    return pytest.mark.parametrize("plant", [settings], indirect=True)


def keep(plant, **terms):
    return plant.gateway.keep(DEADLINE_MS, wait_s=PATIENT_S, **terms)


async def on(kept, node):
    return await eventually_async(
        lambda: kept.lease and kept.lease.node == node and kept.lease, what=f"a lease on {node}"
    )


@pytest.mark.parametrize("transport", ["mqtt", "kafka"])
async def test_a_drain_hands_over_when_the_successor_is_ready(transport, request, tmp_path):
    async with Plant(address_of(request, transport), tmp_path) as plant:
        fast, slow = await plant.box("fast", 10), await plant.box("slow", 20)
        slow.starts_at_once = False
        async with keep(plant) as kept:
            async with kept.use() as first:
                fast.drain()
                await eventually_async(lambda: slow.assigned)
                await plant.round_trip()
                async with kept.use(timeout_s=0) as meanwhile:
                    assert (meanwhile, first.at_risk) == (first, "draining")
                slow.ready(slow.assigned[0].lease_id)
                await on(kept, "slow")
                await plant.round_trip()
                assert plant.nodes_leased == ["fast", "slow"]
            await eventually_async(lambda: plant.nodes_leased == ["slow"])
        assert plant.nodes_leased == []


async def test_a_long_use_of_an_old_lease_does_not_make_a_third(plant):
    boxes = [await plant.box(name, ms) for name, ms in (("a", 10), ("b", 20), ("c", 30))]
    async with keep(plant) as kept:
        async with kept.use():
            boxes[0].drain()
            second = await on(kept, "b")
            boxes[1].drain()
            await second.wait_at_risk()
            await plant.round_trip()
            assert (plant.nodes_leased, kept.lease) == (["a", "b"], second)
        await on(kept, "c")


async def test_while_declined_it_goes_on_and_stops_asking_when_the_drain_is_lifted(plant):
    box = await plant.box("only", 10)
    async with keep(plant) as kept:
        first = kept.lease
        box.drain()
        await eventually_async(lambda: kept.decline is not None)
        assert (kept.lease, kept.why_none) == (first, None)
        box.resume()
        await eventually_async(lambda: kept.decline is None)
        assert (kept.lease, first.at_risk, plant.grants) == (first, None, 1)


async def test_with_no_lease_it_says_why_and_takes_the_first_that_comes(plant):
    async with plant.gateway.keep(DEADLINE_MS, service="control") as kept:
        await eventually_async(lambda: kept.decline is not None)
        with pytest.raises(TimeoutError, match="declined as no_match: The region has no VMIs"):
            await kept.use(timeout_s=0.01).__aenter__()
        await plant.box("late", {"control": 10})
        async with kept.use(PATIENT_S) as lease:
            assert (lease.service, kept.decline, kept.why_none) == ("control", None, None)


async def test_a_failed_node_is_avoided_unless_no_other_will_do(plant):
    fast, slow = await plant.box("fast", 10, vmis=3), await plant.box("slow", 20, vmis=3)
    revoked = []
    async with keep(plant, on_revoked=revoked.append) as kept:
        first = kept.lease
        fast.release(first.lease_id, cause="failed", detail="status 3")
        second = await on(kept, "slow")
        assert (revoked, first.revoked_detail) == ([first], "status 3")
        kept.replace(first)
        assert kept.lease is second
        kept.replace(second)
        assert kept.lease is None
        third = await on(kept, "fast")
        slow.drain()
        await eventually_async(lambda: plant.region.state.nodes["slow"].state == "draining")
        kept.replace(third)
        assert await on(kept, "fast") is not third


async def test_a_node_that_is_down_gets_no_more_jobs(plant):
    box = await plant.box("only", 10)
    async with keep(plant) as kept:
        await box.__aexit__()
        await eventually_async(lambda: kept.lease is None and kept.decline is not None)
        assert "declined as" in kept.why_none


async def test_a_successor_that_never_starts_is_given_up(plant):
    stuck = await plant.box("stuck", 10)
    stuck.starts_at_once = False
    await plant.box("sound", 20)
    async with keep(plant, start_timeout_s=1) as kept:
        assert (kept.lease.node, len(stuck.assigned)) == ("sound", 1)
        await eventually_async(lambda: plant.nodes_leased == ["sound"])


async def test_it_follows_its_holder_from_zone_to_zone(plant):
    await plant.box("box-a", 10, rtt_ms=IN_HALL_A)
    await plant.box("box-b", 10, rtt_ms=IN_HALL_B)
    async with keep(plant, zone="hall-a") as kept:
        kept.move("hall-b")
        second = await on(kept, "box-b")
        kept.move("yard")
        await eventually_async(lambda: second.zone == "yard")
        assert kept.lease is second
        kept.move("hall-a")
        await on(kept, "box-a")
        kept.move("nowhere")
        await eventually_async(lambda: kept.lease is None)
        assert kept.decline.reason == "no_match"
        with pytest.raises(ValueError, match="cannot name a zone"):
            kept.move("hall a")


async def test_a_move_while_a_lease_starts_does_not_hand_that_out(plant):
    box_a = await plant.box("box-a", 10, rtt_ms={"hall-a": 1})
    await plant.box("box-b", 10, rtt_ms=IN_HALL_B)
    box_a.starts_at_once = False
    async with plant.gateway.keep(DEADLINE_MS, zone="hall-a") as kept:
        await eventually_async(lambda: "box-a/v0 is starting" in kept.why_none)
        box_a.ready((await eventually_async(lambda: box_a.assigned))[0].lease_id)
        kept.move("hall-b")
        async with kept.use(PATIENT_S) as lease:
            assert lease.node == "box-b"


async def test_it_does_not_flap_near_the_deadline_but_leaves_a_node_that_is_far_over(plant):
    boxes = {name: await plant.box(name, ms) for name, ms in (("a", 70), ("b", 72))}
    async with keep(plant) as kept:
        boxes["a"].take(82)
        second = await on(kept, "b")
        boxes["a"].take(70)
        boxes["b"].take(82)
        await second.wait_degraded()
        await eventually_async(lambda: plant.gateway.quote(DEADLINE_MS))
        # Any other slow lease would be borne for a second.
        await asyncio.sleep(1.5)
        assert (kept.lease, plant.grants) == (second, 2)
        boxes["b"].take(400)
        await on(kept, "a")


@region_with('deadlines = "soft"')
async def test_a_slow_lease_is_not_left_for_a_slower_one(plant):
    fast, slow = await plant.box("fast", 10), await plant.box("slow", 300)
    async with keep(plant) as kept:
        fast.take(150)
        await kept.lease.wait_degraded()
        await plant.round_trip()
        assert plant.grants == 1
        slow.take(20)
        await on(kept, "slow")


@region_with(QUOTA)
async def test_at_its_quota_it_lets_go_only_when_another_vmi_is_free(plant):
    box = await plant.box("first", 10)
    async with keep(plant) as kept:
        box.drain()
        await eventually_async(lambda: kept.decline is not None)
        await plant.round_trip()
        assert (kept.lease.node, kept.decline.reason) == ("first", "over_quota")
        async with kept.use():
            await plant.box("second", 10)
            await eventually_async(lambda: kept.lease is None)
            assert plant.nodes_leased == ["first"]
        await on(kept, "second")


@region_with('max_hold = "4s"')
async def test_a_lease_is_replaced_before_its_longest_hold(plant):
    await plant.box("only", 10, vmis=2)
    async with keep(plant) as kept:
        first = kept.lease
        await eventually_async(lambda: plant.region.totals.ended)
        assert plant.region.totals.ended == {"released": 1}
        assert kept.lease not in (None, first)


async def test_a_task_that_fails_everywhere_is_asked_for_ever_more_slowly(plant):
    await plant.box("only", 10, vmis=4)
    async with keep(plant) as kept:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(1.5):
                while True:
                    async with kept.use() as lease:
                        kept.replace(lease)
    assert 2 <= plant.grants <= 9


async def test_a_request_that_outlasts_an_outage_leaks_nothing(plant):
    await plant.box("a", 10, vmis=4)
    await plant.box("b", 20, vmis=4)
    async with (
        Gateway(plant.url, plant.region.name, "hasty", timeout_s=0.5) as gateway,
        gateway.keep(DEADLINE_MS, wait_s=PATIENT_S) as untouched,
        gateway.keep(DEADLINE_MS, wait_s=PATIENT_S) as replacing,
    ):
        first = untouched.lease
        await plant.stop()
        replacing.replace(replacing.lease)
        await eventually_async(lambda: "no answer from region" in replacing.why_none)
        await plant.start()
        second = await on(replacing, "b")
        wanted = {first.lease_id, second.lease_id}
        await eventually_async(lambda: plant.region.leases.keys() == wanted)
        assert untouched.lease is first


async def test_a_cancellation_at_any_moment_leaks_nothing(plant):
    await plant.box("a", 10, vmis=4)
    await plant.box("b", 20, vmis=4)
    dice = random.Random(1)

    async def work():
        async with plant.gateway.keep(DEADLINE_MS) as kept:
            for _ in itertools.count():
                async with kept.use() as lease:
                    kept.replace(lease)
                    await asyncio.sleep(0.002)

    for _ in range(30):
        working = asyncio.create_task(work())
        await asyncio.sleep(dice.uniform(0, 0.03))
        # A second cancellation cuts the wait for the releases short.
        for _ in range(dice.choice([1, 2])):
            working.cancel()
            await asyncio.sleep(0)
        await asyncio.wait([working])
        await eventually_async(lambda: not plant.region.leases)
    await plant.round_trip()
    assert (plant.nodes_leased, plant.grants > 0) == ([], True)


async def test_a_use_that_waits_ends_with_its_block(plant):
    async with plant.gateway.keep(DEADLINE_MS) as kept:
        waiting = asyncio.create_task(kept.use().__aenter__())
        await plant.round_trip()
    with pytest.raises(LinkError, match="has ended"):
        await waiting


async def test_a_broker_that_ignores_a_move_is_an_error_and_the_lease_is_released(mosquitto):
    async with (
        FakeBroker(mosquitto.url) as fake,
        Gateway(mosquitto.url, fake.name, "robot", timeout_s=PATIENT_S) as gateway,
        gateway.keep(DEADLINE_MS) as kept,
    ):
        fake.say("decisions", "robot", **grant((await fake.next("allocate"))["request_id"]))
        await on(kept, "edge-1")
        kept.move("hall-b")
        fake.say(
            "decisions", "robot", **await fake.next("renew") | {"type": "renewed", "zone": None}
        )
        fake.say("decisions", "robot", **await fake.next("release") | {"type": "released"})
        with pytest.raises(RequestError, match="ignored the zone"):
            await kept.use().__aenter__()


async def test_a_blocking_gateway_keeps_a_lease_too(plant):
    box_a = await plant.box("box-a", 10, rtt_ms=IN_HALL_A)
    await plant.box("box-b", 10, rtt_ms=IN_HALL_B, vmis=2)
    loop = asyncio.get_running_loop()

    def work():
        gateway = BlockingGateway(plant.url, plant.region.name, "plc", timeout_s=PATIENT_S)
        with gateway, gateway.keep(DEADLINE_MS, zone="hall-b") as kept:
            with kept.use(PATIENT_S) as first:
                assert (first.wait_ready(), first.wait_at_risk(0), kept.lease) == (
                    True,
                    None,
                    first,
                )
                kept.move("hall-a")
                kept.replace(first)
            with kept.use(PATIENT_S) as second:
                loop.call_soon_threadsafe(box_a.drain)
                assert (second.node, second.wait_at_risk(PATIENT_S)) == ("box-a", "draining")
                kept.replace(second)
            with pytest.raises(TimeoutError, match="no working lease"), kept.use(timeout_s=0.1):
                pass
            assert kept.why_none

    await asyncio.to_thread(work)
    assert plant.nodes_leased == []
