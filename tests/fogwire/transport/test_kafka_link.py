import asyncio
import os
import socket
import subprocess

import pytest
from aiokafka import AIOKafkaProducer
from aiokafka.admin import NewPartitions, NewTopic

from fogwire.errors import LinkError, LinkRefusedError
from fogwire.protocol.topics import ANY, Address
from fogwire.transport.choose_link import link_to
from fogwire.transport.kafka.clients import TIMEOUT_S
from fogwire.transport.link import LinkOptions
from fogwire.transport.servers import KafkaServer
from tests.fogwire.transport.test_links import take
from tests.servers.machine import program


def listen(address, subscription, **variables):
    environ = {f"FOGBROKER_KAFKA_{name}": str(value) for name, value in variables.items()}
    server = KafkaServer.from_address(address, environ)
    return link_to(server, LinkOptions(subscriptions=[subscription]))


def kcat(kafka, address, lines, *flags):
    command = [program("kcat", install="kcat"), "-P", "-b", kafka.address, "-K", ":", *flags]
    subprocess.run([*command, "-t", address.kafka_topic], input=lines, check=True, timeout=60)


async def round_trip(address, subscription, **variables):
    async with listen(address, subscription, **variables) as link:
        link.publish([(Address(subscription.region, subscription.channel, "g"), b"x")])
        return [d.payload for d in await take(link, 1)] == [b"x"]


@pytest.mark.parametrize("codec", ["gzip", "snappy", "lz4", "zstd"])
async def test_compressed_batches_from_another_client_are_read(kafka, requests, codec):
    async with listen(kafka.address, requests) as link:
        kcat(kafka, requests, (b"g:" + b"a" * 500 + b"\n") * 50, "-z", codec)
        assert [d.payload for d in await take(link, 50)] == [b"a" * 500] * 50


async def test_null_and_undecodable_records_do_not_stop_the_reader(kafka, requests):
    async with listen(kafka.address, requests) as link:
        kcat(kafka, requests, b"g:\n:no key\n\xff:bad key\n", "-Z")
        kcat(kafka, requests, b"g:bad header\n", "-H", b"\xff=1")
        kcat(kafka, requests, b"g:sound\n")
        assert [(d.address.name, d.payload) for d in await take(link, 5)] == [
            ("g", b""),
            ("", b"no key"),
            ("", b"bad key"),
            ("g", b"bad header"),
            ("g", b"sound"),
        ]


async def test_an_aborted_transaction_is_not_read(kafka, requests):
    async with (
        listen(kafka.address, requests) as link,
        AIOKafkaProducer(bootstrap_servers=kafka.address, transactional_id="t") as producer,
    ):
        await producer.begin_transaction()
        await producer.send_and_wait(requests.kafka_topic, b"aborted", b"g")
        await producer.abort_transaction()
        async with producer.transaction():
            await producer.send_and_wait(requests.kafka_topic, b"committed", b"g")
        assert [d.payload for d in await take(link, 1)] == [b"committed"]


async def test_a_request_topic_with_several_partitions_is_refused(kafka, admin, requests):
    await admin.create_topics([NewTopic(requests.kafka_topic, 3, 1)])
    with pytest.raises(LinkRefusedError, match="has 3 partitions, and needs exactly one"):
        await round_trip(kafka.address, requests)


async def test_a_decision_topic_may_have_several_partitions(kafka, admin, requests):
    decisions = Address(requests.region, "decisions", ANY)
    await admin.create_topics([NewTopic(decisions.kafka_topic, 3, 1)])
    assert await round_trip(kafka.address, decisions)


async def test_a_user_who_may_not_create_topics_is_told_which_to_ask_for(kafka, requests):
    login = {"SASL": "PLAIN", "USERNAME": kafka.restricted_username, "PASSWORD": kafka.password}
    with pytest.raises(LinkRefusedError, match=f"create {requests.kafka_topic} with one partition"):
        await round_trip(kafka.sasl_address, requests, **login)


@pytest.mark.parametrize("mechanism", ["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"])
async def test_sasl_over_tls(kafka, requests, mechanism):
    login = {"TLS": "true", "CA_FILE": kafka.authority.ca_file, "SASL": mechanism}
    login["USERNAME"] = kafka.username
    assert await round_trip(kafka.sasl_tls_address, requests, **login, PASSWORD=kafka.password)
    with pytest.raises(LinkRefusedError, match="refused the login") as refusal:
        await round_trip(kafka.sasl_tls_address, requests, **login, PASSWORD="hunter2")
    assert "hunter2" not in str(refusal.value)


async def test_tls_with_a_client_certificate(kafka, requests):
    own = kafka.authority.issue(kafka.username)
    trust = {"TLS": "true", "CA_FILE": kafka.authority.ca_file}
    assert await round_trip(
        kafka.mutual_tls_address, requests, **trust, CERT_FILE=own.cert_file, KEY_FILE=own.key_file
    )
    with pytest.raises(LinkError, match="client certificate"):
        await round_trip(kafka.mutual_tls_address, requests, **trust)


async def test_an_untrusted_certificate_is_refused(kafka, requests, authority):
    with pytest.raises(LinkRefusedError, match="is not trusted"):
        await round_trip(kafka.tls_address, requests, TLS="true", CA_FILE=authority.ca_file)


@pytest.mark.parametrize("codec", ["none", "zstd"])
async def test_a_header_name_that_is_not_utf8_costs_no_record(kafka, requests, codec):
    async with listen(kafka.address, requests) as link:
        lines = [b"%d" % number * 50 for number in range(20)]
        flags = ["-H", b"\xff=1", "-z", codec, "-X", "linger.ms=200"]
        kcat(kafka, requests, b"".join(b"g:%s\n" % line for line in lines), *flags)
        assert [d.payload for d in await take(link, 20)] == lines


async def test_a_message_that_is_too_large_is_given_up_alone(kafka, admin, requests):
    small = {"max.message.bytes": "20000"}
    await admin.create_topics([NewTopic(requests.kafka_topic, 1, 1, topic_configs=small)])
    sender, refused = Address(requests.region, "requests", "g"), []
    fitting = [b"%d" % number * 1000 for number in range(40)]
    async with listen(kafka.address, requests) as link:
        link.on_refusal = lambda message, cause: refused.append((len(message[1]), cause))
        payloads = [*fitting[:25], b"x" * 30_000, *fitting[25:], os.urandom(2_000_000), b"last"]
        link.publish([(sender, payload) for payload in payloads])
        await link.drain()
        assert [d.payload for d in await take(link, 41)] == [*fitting, b"last"]
    assert [size for size, _ in refused] == [30_000, 2_000_000]
    assert all("max.message.bytes" in cause for _, cause in refused)


async def test_a_reader_follows_added_partitions(kafka, admin, requests):
    decisions = Address(requests.region, "decisions", "g")
    async with listen(kafka.address, decisions) as link:
        await admin.create_partitions({decisions.kafka_topic: NewPartitions(4)})
        for partition in range(4):
            kcat(kafka, decisions, b"g:%d\n" % partition, "-p", str(partition))
        assert sorted(d.payload for d in await take(link, 4)) == [b"0", b"1", b"2", b"3"]


async def test_a_silent_bootstrap_server_holds_nothing_up(kafka, requests):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        # Well under the time that a client waits for one server.
        async with asyncio.timeout(TIMEOUT_S - 1):
            address = f"127.0.0.1:{silent.getsockname()[1]},{kafka.address}"
            assert await round_trip(address, requests)
