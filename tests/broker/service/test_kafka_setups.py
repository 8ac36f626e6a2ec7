"""The real process and the real clients, on Kafka with access lists, transactions and faults."""

import asyncio
import json
import subprocess
import time
from signal import SIGCONT, SIGSTOP

import pytest
from aiokafka import AIOKafkaProducer
from aiokafka.admin import NewPartitions, NewTopic

from fogwire import Gateway, Node
from fogwire.errors import LinkRefusedError
from fogwire.operators.tap import tap
from fogwire.transport.servers import KafkaServer
from tests.broker.service.background_load import BackgroundLoad
from tests.broker.service.raw_client import IDLE_MS, URGENT_MS, fogbroker, ledger
from tests.broker.service.test_kafka import Kcat
from tests.broker.service.test_replicas import busy_owner
from tests.servers.kafka import three_nodes
from tests.servers.service import FOGBROKER, environment
from tests.servers.waiting import eventually, eventually_async


async def says(service, *words):
    """Wait for /readyz to give these words, for no longer than is promised."""
    began = time.monotonic()
    await eventually_async(
        lambda: all(word in service.get("/readyz")[1] for word in words), timeout_s=15
    )
    print(f"/readyz said {words} after {time.monotonic() - began:.1f} s")


@pytest.mark.soak
async def test_the_documented_rights_are_enough_and_a_denied_one_stops_selling(
    serve, config, kafka, region
):
    rights = {
        "service": {"Read": ["requests", "status"], "Write": ["decisions", "nodes.*", "cloud"]},
        "gateway": {"Read": ["decisions"], "Write": ["requests"]},
        "node": {"Read": ["nodes.near"], "Write": ["status"]},
    }
    kafka.allow("service", "Create", f"fog.{region}.*")
    for user, operations in rights.items():
        for operation, topics in operations.items():
            for topic in topics:
                kafka.allow(user, operation, f"fog.{region}.{topic}")
    service = serve(config(), kafka=kafka.sasl_address, env=kafka.login("service"))

    def as_user(user):
        return KafkaServer.from_address(kafka.sasl_address, kafka.login(user))

    with pytest.raises(LinkRefusedError, match=f"right to Read the topic fog.{region}.status"):
        await tap(as_user("node"), region, ["status"], print).__aenter__()
    async with (
        Node(as_user("node"), region, "near") as node,
        Gateway(as_user("gateway"), region, "g") as gateway,
    ):
        first = await gateway.allocate(URGENT_MS)
        await eventually_async(lambda: first.lease_id in node.leases)
        kcat = Kcat(kafka, region)
        with kafka.denying("service", "Write", f"fog.{region}.decisions"):
            await says(service, "right to Write", f"fog.{region}.decisions")
            kcat.send("requests", "g", request_id="unheard", deadline_ms=URGENT_MS)
            await eventually_async(lambda: service.metric("fogbroker_decisions_total") == 2)
        await eventually_async(service.ready)
        assert kcat.wait_for("decisions", request_id="unheard")[1]["reason"] == "overloaded"
        second = await gateway.allocate(URGENT_MS)
    assert [row["lease_id"] for row in ledger(service)] == [first.lease_id, second.lease_id]
    assert service.log().count("right to Write") == 1


@pytest.mark.soak
@pytest.mark.parametrize(("right", "topic"), [("Read", "requests"), ("Write", "nodes.far")])
async def test_a_service_that_starts_without_a_right_waits_for_it(
    serve, config, kafka, region, right, topic
):
    assert serve(config(), kafka=kafka.address).stop() == 0
    user = kafka.restricted_username
    with kafka.denying(user, right, f"fog.{region}.{topic}"):
        service = serve(config(), kafka=kafka.sasl_address, env=kafka.login(user), wait=False)
        await eventually_async(lambda: service.get("/readyz")[0])
        await says(service, f"right to {right}", f"fog.{region}.{topic}")
    await eventually_async(service.ready)
    async with Gateway(f"kafka://{kafka.address}", region, "g") as gateway:
        assert await gateway.allocate(URGENT_MS)


@pytest.mark.soak
async def test_a_lease_outlives_an_open_transaction_that_hides_its_renewals(
    serve, config, kafka, region
):
    service, kcat = serve(config('lease_ttl = "3s"'), kafka=kafka.address), Kcat(kafka, region)
    requests = f"fog.{region}.requests"
    async with AIOKafkaProducer(bootstrap_servers=kafka.address, transactional_id=region) as other:
        await other.begin_transaction()
        await other.send_and_wait(f"fog.{region}.nodes.far", b"{}")
        await other.abort_transaction()
        kcat.send("requests", "g", request_id="r", deadline_ms=URGENT_MS)
        await other.begin_transaction()
        await other.send_and_wait(requests, b"{}", b"careless")
        _, grant = kcat.wait_for("decisions", type="granted")
        kcat.send("requests", "g", type="renew", request_id="again", lease_id=grant["lease_id"])
        kcat.send("requests", "g", type="release", lease_id=grant["lease_id"])
        await says(service, "transaction open", requests)
        await other.abort_transaction()
    assert kcat.wait_for("decisions", request_id="again")[1]["type"] == "renewed"
    await eventually_async(service.ready)
    kcat.wait_for("decisions", type="released")
    assert service.log().count("transaction open") == 1


@pytest.mark.soak
async def test_an_open_transaction_on_the_decisions_stops_selling(serve, config, kafka, region):
    service, decisions = serve(config(), kafka=kafka.address), f"fog.{region}.decisions"
    async with AIOKafkaProducer(bootstrap_servers=kafka.address, transactional_id=region) as other:
        async with other.transaction():
            await other.send_and_wait(decisions, b"{}", b"careless")
            await says(service, "transaction open", decisions)
        await eventually_async(service.ready)


@pytest.mark.soak
async def test_a_task_too_large_for_the_cloud_is_reported_once(serve, config, kafka, admin, region):
    small = {"max.message.bytes": "20000"}
    await admin.create_topics([NewTopic(f"fog.{region}.cloud", 1, 1, topic_configs=small)])
    service = serve(config("cloud_fallback = true"), kafka=kafka.address)
    kcat = Kcat(kafka, region)
    kcat.send("requests", "g", request_id="large", deadline_ms=IDLE_MS, task={"t": "x" * 30_000})
    kcat.send("requests", "g", request_id="small", deadline_ms=IDLE_MS, task={"t": "x"})
    kcat.wait_for("cloud", request_id="small")
    kcat.wait_for("decisions", request_id="small")
    assert (kcat.count("decisions", "large"), kcat.count("cloud", "large")) == (1, 0)
    assert service.log().count("max.message.bytes") == 1
    assert service.ready()


@pytest.mark.soak
async def test_running_gateways_follow_added_partitions(serve, config, kafka, admin, region):
    service, address = serve(config(), kafka=kafka.address), f"kafka://{kafka.address}"
    async with Gateway(address, region, "g") as one, Gateway(address, region, "h") as other:
        await admin.create_partitions({f"fog.{region}.decisions": NewPartitions(4)})
        await asyncio.to_thread(service.stop)
        await asyncio.to_thread(service.start)
        grants = [await gateway.allocate(URGENT_MS) for gateway in (one, other)]
    assert [row["lease_id"] for row in ledger(service)] == [grant.lease_id for grant in grants]


@pytest.mark.soak
async def test_a_gateway_and_a_node_carry_on_across_a_restart_of_kafka(
    serve, config, kafka, region, caplog
):
    service = serve(config('lease_ttl = "6s"'), kafka=kafka.address)
    address = f"kafka://{kafka.address}"
    async with Node(address, region, "near") as node, Gateway(address, region, "g") as gateway:
        async with gateway.lease(URGENT_MS) as lease:
            await asyncio.to_thread(kafka.kill)
            try:
                await eventually_async(lambda: not service.ready(), timeout_s=15)
            finally:
                await asyncio.to_thread(kafka.start)
            await eventually_async(service.ready)
            async with gateway.lease(URGENT_MS) as later:
                await eventually_async(lambda: set(node.leases) == {lease.lease_id, later.lease_id})
            assert lease.revoked is None
        await eventually_async(lambda: not node.leases)
    assert [row["end_reason"] for row in ledger(service)] == ["released", "released"]
    assert not [record for record in caplog.records if record.name == "asyncio"]
    assert "Traceback" not in service.log()


@pytest.mark.soak
def test_watch_sees_a_lease_that_evict_ends(serve, config, kafka, region):
    service, kcat = serve(config(), kafka=kafka.address), Kcat(kafka, region)
    kcat.send("requests", "g", request_id="stuck", deadline_ms=URGENT_MS)
    _, grant = kcat.wait_for("decisions", type="granted")
    to = ["--kafka", kafka.address, "--region", region]
    command = [*FOGBROKER, "watch", *to, "--channel", "decisions", "--count", "1", "--json"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, text=True, env=environment(), **pipes) as watch:
        try:
            assert watch.stderr.readline().startswith("watching")
            fogbroker("evict", *to, "--node", grant["node"], grant["lease_id"])
            seen, errors = watch.communicate(timeout=30)
        finally:
            watch.kill()
    assert (json.loads(seen)["message"]["type"], errors) == ("revoked", "")
    assert [row["end_reason"] for row in ledger(service)] == ["node_released"]


@pytest.mark.soak
@pytest.mark.server
@pytest.mark.timeout(900)
def test_three_nodes_lose_their_leader_and_then_their_minimum_under_load(serve, busy, region):
    with three_nodes() as nodes:
        address = ",".join(node.address for node in nodes.values())
        service = serve(busy, kafka=address)

        kcat, topics = Kcat(nodes[1], region), ("requests", "decisions", "status")

        with BackgroundLoad(busy, "--kafka", address) as load:
            for topic in topics[:2]:
                busy_owner([service])
                lost = nodes[kcat.partition(topic)["leader"]]
                lost.kill()
                eventually(lambda: not service.ready(), timeout_s=15)
                service.wait_ready()
                busy_owner([service])
                lost.start()
                eventually(
                    lambda: all(len(kcat.partition(t)["isrs"]) == 3 for t in topics), timeout_s=90
                )
            # To stop a second node would leave the controllers without a majority.
            nodes[1].configure_topic(f"fog.{region}.requests", {"min.insync.replicas": "3"})
            lost = nodes[kcat.partition("requests")["leader"]]
            lost.stop()
            eventually(lambda: "min.insync.replicas" in service.get("/readyz")[1], timeout_s=15)
            lost.start()
            service.wait_ready()
            busy_owner([service])
            print(load.reckon(service))
        assert "Traceback" not in service.log()


@pytest.mark.soak
@pytest.mark.parametrize("noticed", [False, True])
def test_it_stops_when_told_while_kafka_is_frozen(serve, config, kafka, noticed):
    service = serve(config(), kafka=kafka.address)
    kafka.signal(SIGSTOP)
    try:
        eventually(lambda: not (noticed and service.ready()), timeout_s=15)
        assert service.stop(timeout_s=5) == 0
    finally:
        kafka.signal(SIGCONT)
    assert "Traceback" not in service.log()
