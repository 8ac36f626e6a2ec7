"""The agent's life: starting, announcing, draining, being cut off and being killed."""

import asyncio
import contextlib
import os
import sys
from signal import SIGCONT, SIGKILL, SIGSTOP, SIGTERM

import pytest
from aiohttp import web

from fogwire import Gateway
from tests.fogwire.agent.site import RUN, VMI, alive, children, ends, site_at
from tests.fogwire.region import GRANTED_MS, address_of
from tests.servers.machine import free_port
from tests.servers.mosquitto import Mosquitto
from tests.servers.waiting import eventually_async


@pytest.mark.parametrize("transport", ["mqtt", "kafka"])
async def test_a_worker_gets_its_lease_and_no_password(transport, request, tmp_path):
    async with site_at(address_of(request, transport), tmp_path) as site:
        other = "KAFKA" if transport == "mqtt" else "MQTT"
        await site.start(**{f"FOGBROKER_{other}_PASSWORD": "hunter2", "OWN": "kept"})
        task = {"text": "$(touch x); é"}
        async with site.gateway.lease(GRANTED_MS, task=task) as lease:
            worker = await site.worker()
        await ends(worker)
    assert worker["task"] == task
    assert {name: value for name, value in worker["env"].items() if "FOG" in name} == {
        "FOG_LEASE_ID": lease.lease_id,
        "FOG_VMI": "only",
        "FOG_GATEWAY": "robot",
        "FOG_DEADLINE_MS": "1.0",
        "FOG_SERVICE": "",
        "FOG_ZONE": "",
        "FOG_ADDRESS": "http://new:1",
    }
    assert worker["env"]["OWN"] == "kept"
    assert lease.lease_id not in site.log()


async def test_a_worker_that_exits_releases_its_lease_and_leaves_no_child(site):
    await site.start()
    async with site.gateway.lease(GRANTED_MS, task="brief") as lease:
        assert await lease.wait_revoked() == "node_released"
    assert (await site.tells("revoked", lease))["cause"] == "finished"
    await ends(await site.worker())


async def test_a_stubborn_worker_is_killed_before_the_next_starts_on_its_vmi(site):
    await site.start()
    async with site.gateway.lease(GRANTED_MS, task="stubborn"):
        first = await site.worker()
    async with site.gateway.lease(GRANTED_MS) as lease:
        await site.tells("ready", lease)
        assert not any(map(alive, first["pids"]))
        await site.worker(1)


async def test_workers_die_with_a_killed_agent_and_the_next_agent_starts_one(site):
    agent = await site.start()
    async with site.gateway.lease(GRANTED_MS, task="stubborn") as lease:
        first = await site.worker()
        # Even the process that guards them is replaced.
        (guard,) = children(agent.pid) - set(first["pids"])
        os.kill(guard, SIGKILL)
        await eventually_async(lambda: len(children(agent.pid) - {guard}) == 2)
        agent.end(SIGKILL, 30)
        site.launch()
        second = await site.worker(1)
        assert not any(map(alive, first["pids"]))
        assert second["env"]["FOG_LEASE_ID"] == lease.lease_id
    await ends(second)
    assert len(site.workers()) == 2


@pytest.mark.soak
async def test_a_second_agent_for_the_same_node_refuses_to_run(site):
    await site.start()
    assert await asyncio.to_thread(site.launch().wait, 60) == 2
    assert "another fognode here already runs" in site.log()


async def test_sigterm_drains_the_node_and_a_sync_starts_no_second_worker(site):
    agent = await site.start(f"{RUN}\n{VMI}\n[vmis.spare]\nprocessing_ms = 0.02")
    async with site.gateway.lease(GRANTED_MS) as lease:
        worker = await site.worker()
        agent.signal(SIGTERM)
        assert (await site.tells("at_risk", lease))["cause"] == "draining"
        await site.sells("edge-1")
        assert agent.alive()
        assert all(map(alive, worker["pids"]))
    assert await asyncio.to_thread(agent.wait, 30) == 0
    assert len(site.workers()) == 1
    assert not any(map(alive, worker["pids"]))
    await eventually_async(lambda: site.region.state.nodes["new"].state == "down")


@pytest.mark.parametrize("settings", ["", "drain_timeout_s = 0.1"])
async def test_a_second_signal_or_the_timeout_ends_a_drain(site, settings):
    agent = await site.start(f"{settings}\n{RUN}\n{VMI}")
    async with site.gateway.lease(GRANTED_MS) as lease:
        worker = await site.worker()
        agent.signal(SIGTERM)
        if not settings:
            await eventually_async(lambda: "draining" in site.log())
            agent.signal(SIGTERM)
        assert await lease.wait_revoked() == "node_released"
    assert (await site.tells("revoked", lease))["cause"] == "evicted"
    assert await asyncio.to_thread(agent.wait, 30) == 0
    await ends(worker)


async def test_an_agent_that_is_offline_too_long_stops_its_workers(private, tmp_path):
    server = private(Mosquitto())
    async with site_at(server.url, tmp_path) as site:
        await site.start(f"offline_timeout_s = 0.1\n{RUN}\n{VMI}")
        await site.gateway.allocate(GRANTED_MS)
        worker = await site.worker()
        server.kill()
        await ends(worker)
        await asyncio.to_thread(server.start)
        await eventually_async(lambda: not site.region.leases)
        assert len(site.workers()) == 1


@pytest.mark.parametrize("task", [None, "daemon"])
async def test_a_workers_child_does_not_outlive_an_agent_that_is_killed_with_its_guard(site, task):
    agent = await site.start()
    async with site.gateway.lease(GRANTED_MS, task=task) as lease:
        first = await site.worker()
        (guard,) = children(agent.pid) - set(first["pids"])
        agent.signal(SIGSTOP)
        os.kill(guard, SIGKILL)
        agent.end(SIGKILL, 30)
        assert (await site.tells("at_risk", lease))["cause"] == "node_down"
        if task is None:
            await ends(first)
        site.launch()
        second = await site.worker(1)
        os.kill(second["pids"][1], SIGKILL)
        assert not any(map(alive, first["pids"]))


async def test_a_frozen_agent_is_down_after_three_beats_and_up_when_it_thaws(site):
    agent = await site.start(f"heartbeat_s = 0.3\n{VMI}")
    agent.signal(SIGSTOP)
    await site.sells("edge-1")
    agent.signal(SIGCONT)
    await site.sells("new")


async def test_of_two_agents_with_one_name_only_the_newer_runs_a_worker(site):
    settings = f"heartbeat_s = 0.5\n{RUN}\n{VMI}".replace("grace_s = 0.3", "grace_s = 30")
    await site.start(settings)
    async with site.gateway.lease(GRANTED_MS) as lease:
        first = await site.worker()
        newer = site.launch(settings, site.address.replace("127.0.0.1", "localhost"))
        second = await site.worker(1)
        assert not any(map(alive, first["pids"]))
        assert f":{newer.pid}:" in site.record.connection
        await eventually_async(lambda: "standing by: a newer node is named new" in site.log())
        newer.end(SIGKILL, 30)
        third = await site.worker(2)
        assert not any(map(alive, second["pids"]))
        assert third["env"]["FOG_LEASE_ID"] == lease.lease_id
        assert not site.told("revoked", lease)


@pytest.mark.parametrize("worker_ends", [True, False])
async def test_a_draining_agent_does_not_wait_for_a_server_that_is_gone(
    private, tmp_path, worker_ends
):
    server = private(Mosquitto())
    async with site_at(server.url, tmp_path) as site:
        agent = await site.start(f"{'' if worker_ends else 'offline_timeout_s = 1'}\n{RUN}\n{VMI}")
        await site.gateway.allocate(GRANTED_MS)
        worker = await site.worker()
        server.kill()
        if worker_ends:
            os.kill(worker["pids"][0], SIGKILL)
        agent.signal(SIGTERM)
        assert await asyncio.to_thread(agent.wait, 25) == 0
        await ends(worker)


async def test_an_agent_whose_output_no_one_reads_still_works_and_stops(site):
    os.mkfifo(pipe := site.folder / "output")
    reading, writing = (os.open(pipe, mode | os.O_NONBLOCK) for mode in (os.O_RDONLY, os.O_WRONLY))
    (site.folder / "agent.log").touch()
    try:
        with contextlib.suppress(BlockingIOError):
            while os.write(writing, bytes(4096)):
                pass
        agent = await site.start(f"{RUN}\n{VMI}", None, pipe)
        async with site.gateway.lease(GRANTED_MS):
            worker = await site.worker()
        await ends(worker)
        agent.signal(SIGTERM)
        assert await asyncio.to_thread(agent.wait, 30) == 0
    finally:
        os.close(reading)
        os.close(writing)


async def test_what_a_worker_leaves_in_the_background_is_reaped_as_it_dies(site):
    script = "for n in $(seq 200); do (true &); done; touch spawned; exec sleep 120"
    agent = await site.start(f'run = ["sh", "-c", "{script}"]\n{VMI}')
    async with site.gateway.lease(GRANTED_MS) as lease:
        await eventually_async((site.folder / "spawned").exists)
        await eventually_async(lambda: len(children(agent.pid)) == 2, what="a guard and a worker")
        assert not lease.revoked


@contextlib.asynccontextmanager
async def sample_server(port=0):
    """Gives its address, and a dict that sets how long it takes over each path."""
    pauses_s = {}

    async def sample(request):
        await asyncio.sleep(pauses_s.get(request.path, 0))
        return web.Response()

    runner = web.ServerRunner(web.Server(sample), shutdown_timeout=0.01)
    await runner.setup()
    try:
        await web.TCPSite(runner, "127.0.0.1", port).start()
        yield f"127.0.0.1:{runner.addresses[0][1]}", pauses_s
    finally:
        await runner.cleanup()


async def test_a_vmi_is_announced_as_its_probe_finds_it(site):
    def measured_ms():
        return site.region.state.plan_inputs.fleet.measured_ms("new")

    async with sample_server() as (at, pauses_s):
        timing = "measure_every_s = 0.02\nmeasure_timeout_s = 1"
        site.launch(f'rtt_to = "{at}"\n{timing}\nvmis.a.probe = "http://{at}/"')
        await eventually_async(lambda: "a" in measured_ms())
        pauses_s["/"] = 0.2
        await eventually_async(lambda: measured_ms().get("a", 0) > 200)
        pauses_s["/"] = 60
        await eventually_async(lambda: site.faults() == {"a": "the probe timed out after 1 s"})
        assert not measured_ms()
        pauses_s["/"] = 0
        await eventually_async(lambda: "a" in measured_ms() and not site.faults())


async def test_a_zone_or_a_service_that_fails_withdraws_no_other(mosquitto, tmp_path):
    async def sells(zone, service, gateway):
        return hasattr(await gateway.quote(60_000, zone=zone, service=service), "node")

    async def on_sale(*wanted):
        async def is_so():
            pairs = [(zone, service) for zone in "ab" for service in ("vision", "control")]
            return [pair for pair in pairs if await sells(*pair, site.gateway)] == list(wanted)

        await eventually_async(is_so, what=f"just {wanted} on sale")

    hall_b = free_port()
    async with site_at(mosquitto.url, tmp_path, learns=True) as site, sample_server() as served:
        at, pauses_s = served
        site.launch(f"""
            rtt_to = {{ a = "http://{at}/ping", b = "127.0.0.1:{hall_b}" }}
            measure_every_s = 0.05
            measure_timeout_s = 1
            run.stop = ["true"]
            run.vision = ["{sys.executable}", "-S", "worker.py", "sees"]
            run.control = ["{sys.executable}", "-S", "worker.py", "steers"]
            [vmis.shared]
            address = "http://new:1"
            probe = {{ vision = "http://{at}/vision", control = "http://{at}/control" }}
            [vmis.kept]
            processing_ms = {{ stop = 1 }}
            reserved_for = ["safety-*"]
        """)
        await on_sale(("a", "vision"), ("a", "control"))
        async with Gateway(mosquitto.url, site.region.name, "safety-1", timeout_s=60) as safety:
            assert await sells("a", "stop", safety)
            assert not await sells("a", "stop", site.gateway)
        async with sample_server(hall_b):
            pauses_s["/vision"] = 60
            await on_sale(("a", "control"), ("b", "control"))
            assert site.faults() == {"shared": "vision: the probe timed out after 1 s"}
            await site.gateway.allocate(60_000, zone="b", service="control")
            worker = await site.worker()
    given = [worker["env"][f"FOG_{name}"] for name in ("ZONE", "SERVICE", "ADDRESS")]
    assert (worker["argv"][1], given) == ("steers", ["b", "control", "http://new:1"])
