import asyncio
import math
import sys
import time
from datetime import UTC, datetime

import pytest

import fogwire
from fogwire import (
    Decline,
    Gateway,
    LinkError,
    LinkRefusedError,
    MqttServer,
    RequestError,
    SettingsError,
)
from fogwire.operators.eviction import evict
from tests.fogwire.region import DECLINED_MS, GRANTED_MS, FakeBroker, Served, address_of, grant
from tests.servers.machine import free_port, run
from tests.servers.mosquitto import Mosquitto
from tests.servers.waiting import eventually_async

PATIENT_S = 60


@pytest.fixture
async def region(mosquitto, tmp_path):
    async with Served(tmp_path, mosquitto.url) as served:
        yield served


@pytest.fixture
async def gateway(mosquitto, region):
    async with Gateway(mosquitto.url, region.name, "robot", timeout_s=PATIENT_S) as client:
        yield client


@pytest.fixture
async def fake(mosquitto):
    async with FakeBroker(mosquitto.url) as scripted:
        yield scripted


@pytest.fixture
async def scripted_gateway(mosquitto, fake):
    async with Gateway(mosquitto.url, fake.name, "robot", timeout_s=PATIENT_S) as client:
        yield client


async def hold_until_revoked(gateway, held=None):
    async with gateway.lease(GRANTED_MS) as lease:
        if held is not None:
            held.append(lease)
        return await lease.wait_revoked()


def test_every_export_loads_without_numpy_or_scipy():
    code = "import sys; from fogwire import *; print(Gateway, {'numpy', 'scipy'} & {*sys.modules})"
    assert run(sys.executable, "-c", code).strip() == f"{fogwire.Gateway} set()"


@pytest.mark.parametrize("transport", ["mqtt", "kafka"])
async def test_a_lease_is_held_inside_its_block_and_released_after(transport, request, tmp_path):
    address = address_of(request, transport)
    async with (
        Served(tmp_path, address) as region,
        Gateway(address, region.name, "aa:bb:cc", timeout_s=PATIENT_S) as gateway,
    ):
        async with gateway.lease(GRANTED_MS) as lease:
            assert (lease.node, lease.vmi) == ("edge-1", "a")
            assert region.leases[lease.lease_id].price == lease.price
        assert not region.leases


async def test_a_decline_is_a_false_result_with_its_reason(gateway):
    async with gateway.lease(DECLINED_MS) as outcome:
        assert not outcome
        assert (outcome.reason, outcome.fastest_ms) == ("deadline_infeasible", pytest.approx(0.3))
        assert "No VMI in service answers within" in outcome.message


async def test_an_error_in_the_block_still_releases(gateway, region):
    with pytest.raises(ZeroDivisionError):
        async with gateway.lease(GRANTED_MS):
            raise ZeroDivisionError
    assert region.totals.ended == {"released": 1}


async def test_a_cancelled_holder_still_releases(gateway, region):
    held = []
    holding = asyncio.create_task(hold_until_revoked(gateway, held))
    await eventually_async(lambda: held)
    holding.cancel()
    await asyncio.wait([holding])
    assert region.totals.ended == {"released": 1}


async def test_a_quote_gives_the_price_and_takes_nothing(gateway, region):
    quoted = await gateway.quote(GRANTED_MS)
    assert not region.leases
    assert (await gateway.allocate(GRANTED_MS)).price == quoted.price


async def test_a_new_process_can_find_and_release_an_old_ones_leases(mosquitto, gateway, region):
    granted = await gateway.allocate(GRANTED_MS)
    async with Gateway(mosquitto.url, region.name, gateway.name) as successor:
        assert await successor.leases() == [granted]
        await successor.release(granted.lease_id)
    assert not region.leases


async def test_a_reused_request_id_is_an_error_that_leaves_the_first_lease(gateway):
    granted = await gateway.allocate(GRANTED_MS, request_id="once")
    with pytest.raises(RequestError) as refusal:
        await gateway.allocate(2 * GRANTED_MS, request_id="once")
    assert refusal.value.code == "request_id_reused"
    await gateway.quote(GRANTED_MS)
    assert await gateway.leases() == [granted]


async def test_a_request_whose_lease_has_ended_is_declined_with_how(gateway):
    await gateway.release((await gateway.allocate(GRANTED_MS, request_id="once")).lease_id)
    assert await gateway.allocate(GRANTED_MS, request_id="once") == Decline("once", "released")


async def test_a_holder_is_told_of_a_revocation(mosquitto, gateway, region):
    told = []
    async with gateway.lease(GRANTED_MS, on_revoked=told.append) as lease:
        await evict(mosquitto.url, region.name, lease.node, lambda _: True, PATIENT_S)
        assert await lease.wait_revoked() == lease.revoked == "node_released"
    assert told == [lease]


async def test_renewals_keep_a_lease_until_its_longest_hold(mosquitto, tmp_path):
    async with (
        Served(tmp_path, mosquitto.url, settings='lease_ttl = "2s"\nmax_hold = "3s"') as region,
        Gateway(mosquitto.url, region.name, "robot") as gateway,
    ):
        assert await hold_until_revoked(gateway) == "expired"
        await eventually_async(lambda: region.totals.ended)
        assert region.totals.hold_s > 2.9


async def test_a_request_is_repeated_unchanged_with_a_valid_until(fake, scripted_gateway):
    asking = asyncio.create_task(scripted_gateway.allocate(5, task={"job": 1}))
    first, second = await fake.next("allocate"), await fake.next("allocate")
    fake.say("decisions", "robot", **grant(first["request_id"]))
    assert (await asking).request_id == first["request_id"]
    assert first == second
    assert datetime.fromisoformat(first["valid_until"]) > datetime.now(UTC)


async def test_overloaded_and_unknown_answers_are_no_decision(fake, scripted_gateway):
    asking = asyncio.create_task(scripted_gateway.allocate(5))
    request_id = (await fake.next("allocate"))["request_id"]
    fake.say("decisions", "robot", type="declined", request_id=request_id, reason="overloaded")
    fake.say("decisions", "robot", type="from_the_future", request_id=request_id)
    await fake.next("allocate")
    fake.say("decisions", "robot", type="declined", request_id=request_id, reason="new_reason")
    assert await asking == Decline(request_id, "new_reason")


async def test_a_caller_that_gives_up_cancels_until_that_is_confirmed(fake, scripted_gateway):
    asking = asyncio.create_task(hold_until_revoked(scripted_gateway))
    request_id = (await fake.next("allocate"))["request_id"]
    asking.cancel()
    assert (await fake.next("cancel"))["request_id"] == request_id
    fake.say("decisions", "robot", **grant(request_id))
    assert (await fake.next("cancel"))["request_id"] == request_id
    fake.say("decisions", "robot", type="cancelled", request_id=request_id)


async def test_no_answer_is_a_timeout_and_a_cancel(mosquitto, fake):
    async with Gateway(mosquitto.url, fake.name, "robot", timeout_s=0.2) as gateway:
        with pytest.raises(TimeoutError, match=f"no answer from region {fake.name}"):
            await gateway.allocate(5, request_id="slow")
    assert (await fake.next("cancel"))["request_id"] == "slow"


async def test_a_clock_that_is_behind_does_not_make_requests_stale(fake, scripted_gateway):
    asking = asyncio.create_task(scripted_gateway.allocate(5))
    stale_id = (await fake.next("allocate"))["request_id"]
    fake.say("decisions", "robot", type="declined", request_id=stale_id, reason="stale")
    while (again := await fake.next("allocate"))["request_id"] == stale_id:
        pass
    fake.say("decisions", "robot", **grant(again["request_id"]))
    assert await asking
    assert "valid_until" not in again


@pytest.mark.parametrize("year", [2001, 2201])
async def test_renewal_goes_by_the_duration_whatever_the_date(fake, scripted_gateway, year):
    held = []
    holding = asyncio.create_task(hold_until_revoked(scripted_gateway, held))
    request_id = (await fake.next("allocate"))["request_id"]
    times = {"decided_at": f"{year}-01-01T00:00:00Z", "expires_at": f"{year}-01-01T00:00:00.6Z"}
    fake.say("decisions", "robot", **grant(request_id, **times))
    renewal = await fake.next("renew")
    await eventually_async(lambda: held[0].overdue, timeout_s=10)
    fake.say("decisions", "robot", **renewal | {"type": "revoked", "reason": "expired"})
    assert await holding == "expired"


async def test_a_revocation_on_the_heels_of_its_grant_is_not_missed(fake, scripted_gateway):
    holding = asyncio.create_task(hold_until_revoked(scripted_gateway))
    granted = grant((await fake.next("allocate"))["request_id"])
    fake.say("decisions", "robot", **granted)
    fake.say("decisions", "robot", **granted | {"type": "revoked", "reason": "node_down"})
    assert await holding == "node_down"


async def test_a_lease_outlives_a_restart_of_the_mqtt_server(private, tmp_path):
    server = private(Mosquitto())
    async with (
        Served(tmp_path, server.url) as region,
        Gateway(server.url, region.name, "robot", timeout_s=PATIENT_S) as gateway,
    ):
        async with gateway.lease(GRANTED_MS) as first:
            server.kill()
            asking = asyncio.create_task(gateway.allocate(GRANTED_MS))
            await asyncio.to_thread(server.start)
            second = await asking
            assert first.revoked is None
        assert list(region.leases) == [second.lease_id]


async def test_a_wrong_password_is_refused_at_once(private):
    server = private(Mosquitto(passwords={"robot": "right"}))
    with pytest.raises(LinkRefusedError, match="FOGBROKER_MQTT_PASSWORD"):
        async with Gateway(MqttServer(server.host, server.port, "robot", "wrong"), "r", "robot"):
            pass


async def test_a_password_withdrawn_later_ends_leases_and_calls_with_the_cause(private):
    server = private(Mosquitto(passwords={"robot": "right"}))
    login = MqttServer(server.host, server.port, "robot", "right")
    held = []
    async with FakeBroker(login) as fake, Gateway(login, fake.name, "robot") as gateway:
        holding = asyncio.create_task(hold_until_revoked(gateway, held))
        fake.say("decisions", "robot", **grant((await fake.next("allocate"))["request_id"]))
        await eventually_async(lambda: held)
        server.kill()
        (server.directory / "passwords").write_text("")
        await asyncio.to_thread(server.start)
        assert await holding == "disconnected"
        with pytest.raises(LinkRefusedError):
            await gateway.quote(1)


async def test_a_server_that_is_not_there_is_an_error_on_entry():
    with pytest.raises(LinkError, match="cannot reach"):
        async with Gateway(f"mqtt://127.0.0.1:{free_port()}", "r", "robot"):
            pass


@pytest.mark.parametrize(
    "arguments",
    [
        ("127.0.0.1:1", "r", "g"),
        ("mqtt://127.0.0.1:1", "a/b", "g"),
        ("mqtt://127.0.0.1:1", "r", "#"),
    ],
)
def test_an_unusable_address_or_name_is_refused(arguments):
    with pytest.raises(SettingsError):
        Gateway(*arguments)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"deadline_ms": 0}, "deadline_ms"),
        ({"deadline_ms": math.nan}, "deadline_ms"),
        ({"deadline_ms": 1, "max_price": math.nan}, "max_price"),
        ({"deadline_ms": 1, "task": "x" * 70_000}, "64 KiB"),
        ({"deadline_ms": 1, "zone": ""}, "cannot name a zone"),
        ({"deadline_ms": 1, "service": "a b"}, "cannot name a service"),
        ({"deadline_ms": 1, "avoid": list("abcdefghi")}, "at most 8"),
    ],
)
async def test_a_bad_request_is_refused_before_it_is_sent(scripted_gateway, arguments, cause):
    with pytest.raises(ValueError, match=cause):
        await scripted_gateway.allocate(**arguments)


async def test_an_async_callback_is_awaited_to_its_end_and_its_error_logged(
    mosquitto, region, caplog
):
    told = []

    async def on_revoked(lease):
        told.append((lease.revoked, await gateway.leases()))
        raise ZeroDivisionError

    async with (
        Gateway(mosquitto.url, region.name, "robot", timeout_s=PATIENT_S) as gateway,
        gateway.lease(GRANTED_MS, on_revoked=on_revoked) as lease,
    ):
        evicting = asyncio.create_task(
            evict(mosquitto.url, region.name, lease.node, lambda _: True, PATIENT_S)
        )
        await lease.wait_revoked()
    await evicting
    assert told == [("node_released", [])]
    assert "ZeroDivisionError" in caplog.text


async def test_wait_s_asks_again_as_no_new_demand_until_it_is_granted(fake, scripted_gateway):
    async def hold():
        async with scripted_gateway.lease(5, wait_s=PATIENT_S) as lease:
            await lease.wait_revoked()
            return lease

    holding, asked = asyncio.create_task(hold()), {}
    while len(asked) < 3:
        request = await fake.next("allocate")
        asked[request_id := request["request_id"]] = request.get("again")
        declined = {"type": "declined", "request_id": request_id, "reason": "no_capacity"}
        fake.say("decisions", "robot", **(declined if len(asked) < 3 else grant(request_id)))
    ending = {"type": "revoked", "reason": "node_released", "cause": "failed", "detail": "no GPU"}
    fake.say("decisions", "robot", **grant(request_id) | ending)
    lease = await holding
    assert list(asked.values()) == [None, True, True]
    assert (lease.revoked_cause, lease.revoked_detail) == ("failed", "no GPU")


async def test_wait_s_ends_with_the_last_decline(gateway):
    end_at = time.monotonic() + 0.5
    async with gateway.lease(DECLINED_MS, wait_s=0.5) as outcome:
        assert outcome.reason == "deadline_infeasible"
    assert time.monotonic() >= end_at


async def test_a_renewal_makes_up_for_lost_notices_and_undoes_no_later_one(fake, scripted_gateway):
    held = []
    holding = asyncio.create_task(hold_until_revoked(scripted_gateway, held))
    request_id = (await fake.next("allocate"))["request_id"]
    fake.say("decisions", "robot", **grant(request_id, starting=True))
    renewal = await fake.next("renew")
    assert not held[0].ready
    fake.say("decisions", "robot", **renewal | {"type": "renewed"})
    fake.say("decisions", "robot", **grant(request_id, type="at_risk", cause="draining"))
    assert (await held[0].wait_ready(), await held[0].wait_at_risk()) == (True, "draining")
    while (later := await fake.next("renew")) == renewal:
        pass
    assert held[0].at_risk == "draining"
    fake.say("decisions", "robot", **later | {"type": "renewed"})
    await eventually_async(lambda: held[0].at_risk is None)
    fake.say("decisions", "robot", **grant(request_id, type="revoked", reason="expired"))
    assert (await held[0].wait_at_risk(), await held[0].wait_ready()) == (None, False)
    await holding


@pytest.mark.parametrize("asked", [{"zone": "hall-a"}, {"service": "vision"}])
async def test_a_grant_that_ignores_what_was_asked_is_released(fake, scripted_gateway, asked):
    asking = asyncio.create_task(scripted_gateway.allocate(5, **asked))
    granted = grant((await fake.next("allocate"))["request_id"])
    fake.say("decisions", "robot", **granted)
    release = await fake.next("release")
    fake.say("decisions", "robot", **release | {"type": "released"})
    with pytest.raises(RequestError, match=f"ignored the {next(iter(asked))}"):
        await asking
    assert release["lease_id"] == granted["lease_id"]


async def test_closing_cancels_what_another_task_has_asked_for(mosquitto, fake):
    async with Gateway(mosquitto.url, fake.name, "robot") as gateway:
        holding = asyncio.create_task(hold_until_revoked(gateway))
        request_id = (await fake.next("allocate"))["request_id"]
    assert (await fake.next("cancel"))["request_id"] == request_id
    with pytest.raises(LinkError):
        await holding
