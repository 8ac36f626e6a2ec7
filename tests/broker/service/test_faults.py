"""The real process, while it and what it stands on are broken."""

import asyncio
import random
import resource
import time
from signal import SIGCONT, SIGSTOP

import pytest

import fogwire
from broker.pipeline.recorder import Recorder
from broker.service.service import Service
from fogwire.transport.servers import MqttServer
from tests.broker.service.background_load import BUSY_REGION, BackgroundLoad
from tests.broker.service.raw_client import IDLE_MS, fogbroker, ledger
from tests.servers.mosquitto import Mosquitto
from tests.servers.waiting import eventually, eventually_async


def set_disk_full(service, full):
    """Writes past a size fail, as they do on a full disk. The log is shorter, the WAL longer."""
    _, hard = resource.prlimit(service.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(service.pid, resource.RLIMIT_FSIZE, (20_000 if full else hard, hard))


@pytest.mark.timeout(600)
@pytest.mark.parametrize("kills", [4, pytest.param(20, marks=pytest.mark.soak)])
def test_sigkills_under_load_lose_nothing(kills, serve, mosquitto, region, tmp_path):
    path = tmp_path / "busy.toml"
    path.write_text(BUSY_REGION.format(region=region))
    service, chance = serve(path, mqtt=mosquitto.url), random.Random(1)
    with BackgroundLoad(path, "--mqtt", mosquitto.url) as load:
        for _ in range(kills):
            enough = chance.randrange(5, 150)
            eventually(
                lambda n=enough: service.metric("fogbroker_commands_total") > n, timeout_s=60
            )
            service.kill()
            service.start()
        load.reckon(service)


async def test_mosquitto_returns_without_its_sessions_after_the_time_to_live(
    serve, config, private, region
):
    mosquitto = private(Mosquitto())
    service = serve(config('lease_ttl = "4s"'), mqtt=mosquitto.url)
    async with (
        fogwire.Node(mosquitto.url, region, "near", on_assign=print, on_revoke=print) as node,
        fogwire.Gateway(mosquitto.url, region, "g") as gateway,
        gateway.lease(deadline_ms=0.01) as kept,
    ):
        abandoned = await gateway.allocate(deadline_ms=0.01)
        await eventually_async(lambda: len(node.leases) == 2)
        mosquitto.kill()
        await eventually_async(lambda: not service.ready())
        await eventually_async(lambda: time.time() > abandoned.expires_at.timestamp() + 2)
        assert [row["end_reason"] for row in ledger(service)] == [None, None]
        await asyncio.to_thread(mosquitto.start)
        await eventually_async(lambda: set(node.leases) == {kept.lease_id})
        rows = await asyncio.to_thread(ledger, service)
        assert [row["end_reason"] for row in rows] == [None, "expired"]


@pytest.mark.parametrize("frozen", ["service", "mosquitto"])
def test_a_freeze_is_not_the_holders_fault(serve, config, private, raw_client, frozen):
    mosquitto = private(Mosquitto())
    service, client = (
        serve(config('lease_ttl = "3s"'), mqtt=mosquitto.url),
        raw_client(mosquitto.port),
    )
    grant = client.allocate()
    victim, thaw_at = {"service": service, "mosquitto": mosquitto}[frozen], time.monotonic() + 5
    victim.signal(SIGSTOP)
    eventually(lambda: time.monotonic() > thaw_at)
    victim.signal(SIGCONT)
    client.ask(type="list")
    assert client.ask(type="renew", lease_id=grant["lease_id"])["type"] == "renewed"


def test_a_full_disk_announces_nothing_until_there_is_room(serve, config, mosquitto, raw_client):
    service, client = serve(config(), mqtt=mosquitto.url), raw_client(mosquitto.port)
    set_disk_full(service, True)
    client.publish("requests/g", request_id="r", deadline_ms=0.01)
    eventually(lambda: service.metric("fogbroker_journal_errors_total") >= 3)
    status, reason = service.get("/readyz")
    assert (status, reason.startswith("cannot record")) == (503, True)
    assert (service.get("/healthz")[0], service.metric("fogbroker_revenue_total")) == (200, 0)
    assert client.heard("decisions/g") + client.heard("nodes/near", type="assign") == []
    set_disk_full(service, False)
    grant = client.wait_for("decisions/g")
    service.wait_ready()
    assert [row["lease_id"] for row in ledger(service)] == [grant["lease_id"]]


def test_a_backlog_past_the_limit_is_shed_but_for_its_releases(
    serve, config, mosquitto, raw_client
):
    service, client = serve(config(), mqtt=mosquitto.url), raw_client(mosquitto.port)
    grant = client.allocate()
    set_disk_full(service, True)
    for number in range(13_000):
        client.publish("requests/flood", request_id=str(number), deadline_ms=IDLE_MS)
        if number == 1_500:
            client.publish("requests/g", type="release", lease_id=grant["lease_id"])
    eventually(lambda: service.metric("fogbroker_waiting_commands") >= 12_000)
    set_disk_full(service, False)
    client.wait_for("decisions/g", type="released")
    client.wait_for("decisions/flood", request_id="12999", reason="below_threshold")
    shed = client.heard("decisions/flood", reason="overloaded")
    assert (len(client.heard("decisions/flood")), 2_000 <= len(shed) <= 3_500) == (13_000, True)
    assert service.metric("fogbroker_decisions_total", outcome="overloaded") == len(shed)
    again = client.allocate(IDLE_MS, gateway="flood", request_id=shed[0]["request_id"])
    assert again["reason"] == "below_threshold"


def test_a_restored_backup_tells_nodes_to_drop_what_it_never_knew(
    serve, config, mosquitto, raw_client, tmp_path
):
    service, client = serve(config(), mqtt=mosquitto.url), raw_client(mosquitto.port)
    known = client.allocate()
    fogbroker("backup", tmp_path / "copy.db", "--state", service.state)
    client.allocate()
    assert service.stop() == 0
    serve(service.config, mqtt=mosquitto.url, state=tmp_path / "copy.db")
    sync = client.wait_for("nodes/near", type="sync", seq=3)
    assert [lease["lease_id"] for lease in sync["leases"]] == [known["lease_id"]]


async def test_a_task_that_dies_ends_the_service(config, mosquitto, tmp_path, monkeypatch):
    async def broken(self, config):
        raise ZeroDivisionError

    monkeypatch.setattr(Recorder, "keep_pruning", broken)
    server = MqttServer.from_url(mosquitto.url, {})
    async with Service(config(), [server], str(tmp_path / "journal.db")) as service:
        with pytest.raises(ExceptionGroup) as crash:
            await service.run()
    assert crash.group_contains(ZeroDivisionError)
