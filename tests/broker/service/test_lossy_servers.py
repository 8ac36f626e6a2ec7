"""The real process, on servers that refuse an order, lose a session, or limit connections."""

import asyncio
import itertools
import json

from aiokafka.admin import NewTopic

from fogwire import Gateway
from tests.broker.service.raw_client import URGENT_MS, fogbroker, ledger
from tests.broker.service.test_kafka import Kcat
from tests.fogwire.transport.relay import Relay
from tests.servers.mosquitto import Mosquitto
from tests.servers.waiting import eventually, eventually_async

BILLED = 'billing = { currency = "EUR", price = 100, at_ms = 1 }'


def assert_uncharged(service, revoked):
    assert revoked["reason"] == "undeliverable"
    assert "smaller task" in revoked["detail"]
    assert [row["end_reason"] for row in ledger(service)] == ["undeliverable"]
    period = ("--since", "2020-01-01", "--until", "2100-01-01")
    bill = json.loads(fogbroker("bill", "--state", service.state, *period, "--json").stdout)
    assert [account["amount"] for account in bill["accounts"]] == ["0.00"]


def test_a_lease_whose_assign_the_server_cuts_off_ends_uncharged(
    serve, config, private, raw_client
):
    mosquitto = private(Mosquitto(settings="max_packet_size 20000"))
    service, client = serve(config(BILLED), mqtt=mosquitto.url), raw_client(mosquitto.port)
    # The request fits, and the `assign`, which has more fields, does not.
    client.allocate(request_id="r", task="x" * 19_890)
    assert_uncharged(service, client.wait_for("decisions/g", type="revoked"))
    grant = client.allocate(task="small")
    client.wait_for(f"nodes/{grant['node']}", type="assign", lease_id=grant["lease_id"])


async def test_a_lease_whose_assign_kafka_refuses_ends_uncharged(
    serve, config, kafka, admin, region
):
    small = {"max.message.bytes": "5000"}
    await admin.create_topics([NewTopic(f"fog.{region}.nodes.near", 1, 1, topic_configs=small)])
    service, kcat = serve(config(BILLED), kafka=kafka.address), Kcat(kafka, region)
    kcat.send("requests", "g", request_id="r", deadline_ms=URGENT_MS, task="x" * 10_000)
    assert_uncharged(service, kcat.wait_for("decisions", type="revoked")[1])


def test_a_sync_that_is_too_large_costs_a_lease_only_if_its_node_needs_it(
    serve, config, mosquitto, raw_client
):
    limit = {"FOGBROKER_MQTT_MAX_MESSAGE_BYTES": "10000"}
    service, client = serve(config(), mqtt=mosquitto.url, env=limit), raw_client(mosquitto.port)
    kept, largest = (client.allocate(task="x" * size)["lease_id"] for size in (5_000, 6_000))
    for refused in (1, 2, 3):
        assert len(client.ask(type="list")["leases"]) == 2
        client.publish("status/near", type="sync")
        eventually(lambda n=refused: service.metric("fogbroker_refused_messages_total") == n)
    assert client.wait_for("decisions/g", type="revoked")["lease_id"] == largest
    client.publish("status/near", type="sync")
    [synced] = eventually(lambda: [m for m in client.heard("nodes/near") if m.get("leases")])
    assert [holding["lease_id"] for holding in synced["leases"]] == [kept]


def test_a_lost_session_is_logged_and_a_kept_one_is_not(serve, config, private):
    mosquitto = private(Mosquitto())
    service = serve(config(), mqtt=mosquitto.url)
    assert service.stop() == 0
    service.start()
    assert "lost the region's session" not in service.log()
    mosquitto.kill()
    mosquitto.start()
    eventually(lambda: service.log().count("lost the region's session") == 1)


async def test_no_client_tries_twice_in_a_second(serve, config, mosquitto, region):
    async with Relay(mosquitto.port) as relay:
        url, own = f"mqtt://127.0.0.1:{relay.port}", {"FOGBROKER_MQTT_CLIENT_ID": region}
        service = await asyncio.to_thread(serve, config(), mqtt=url, env=own)
        async with Gateway(url, region, "g"):
            relay.refusing = True
            relay.connects.clear()
            relay.cut()

            def tries():
                names = (b":check", b"fogwire")
                found = [[at for at, first in relay.connects if name in first] for name in names]
                return min(map(len, found)) >= 3 and found

            for times in await eventually_async(tries):
                assert min(later - at for at, later in itertools.pairwise(times)) >= 1
            relay.refusing = False
            await asyncio.to_thread(service.wait_ready)
