import asyncio
import contextlib
import ssl
import subprocess
from signal import SIGCONT, SIGSTOP

import pytest

from fogwire.errors import LinkError, LinkRefusedError
from fogwire.protocol.topics import Address
from fogwire.transport.choose_link import link_to
from fogwire.transport.link import MAX_UNCONFIRMED, LinkOptions
from fogwire.transport.reconnecting_link import ReconnectingLink
from fogwire.transport.servers import MqttServer
from tests.fogwire.transport.test_links import send, take
from tests.servers.certificates import Authority
from tests.servers.machine import program
from tests.servers.mosquitto import Mosquitto
from tests.servers.waiting import eventually_async

ADDRESS = Address("mqtt-link", "requests", "g")
LISTENING = LinkOptions(subscriptions=[ADDRESS])


async def round_trip(url, **variables):
    server = MqttServer.from_url(url, {f"FOGBROKER_MQTT_{k}": str(v) for k, v in variables.items()})
    payload = b"x" * 500_000
    async with link_to(server, LISTENING) as link:
        link.publish([(ADDRESS, payload)])
        return (await take(link, 1))[0].payload == payload


async def test_a_password_from_a_file_is_accepted(private, tmp_path):
    mosquitto = private(Mosquitto(passwords={"ann": "s3cret"}))
    (tmp_path / "password").write_bytes(b"\xef\xbb\xbfs3cret\r\n")
    assert await round_trip(mosquitto.url, USERNAME="ann", PASSWORD_FILE=tmp_path / "password")


async def test_a_wrong_password_is_named_and_not_shown(private):
    mosquitto = private(Mosquitto(passwords={"ann": "s3cret"}))
    with pytest.raises(LinkRefusedError, match="FOGBROKER_MQTT_PASSWORD") as refusal:
        await round_trip(mosquitto.url, USERNAME="ann", PASSWORD="hunter2")
    assert "hunter2" not in str(refusal.value)


async def test_tls_with_a_client_certificate(private, authority):
    mosquitto = private(Mosquitto(tls=authority, client_certificates=True))
    own = authority.issue("broker")
    assert await round_trip(
        mosquitto.url, CA_FILE=authority.ca_file, CERT_FILE=own.cert_file, KEY_FILE=own.key_file
    )
    with pytest.raises(LinkError, match="client certificate"):
        await round_trip(mosquitto.url, CA_FILE=authority.ca_file)


async def test_an_untrusted_certificate_is_refused(private, authority, tmp_path):
    mosquitto = private(Mosquitto(tls=authority))
    with pytest.raises(LinkRefusedError, match="is not trusted"):
        await round_trip(mosquitto.url, CA_FILE=Authority(tmp_path).ca_file)
    with pytest.raises(LinkError, match="speaks TLS"):
        await round_trip(mosquitto.url.replace("mqtts", "mqtt"))


async def test_a_certificate_for_another_host_is_refused(private, authority):
    other = authority.issue("mosquitto", "elsewhere.invalid")
    mosquitto = private(Mosquitto(tls=authority, certificate=other))
    with pytest.raises(LinkRefusedError, match="mismatch"):
        await round_trip(mosquitto.url, CA_FILE=authority.ca_file)


async def test_a_subscription_below_qos_1_is_a_refusal(private):
    mosquitto = private(Mosquitto(settings="max_qos 0"))
    with pytest.raises(LinkRefusedError, match="does not grant a QoS 1 subscription"):
        await round_trip(mosquitto.url)


async def test_a_retained_message_is_marked(private):
    mosquitto = private(Mosquitto())
    publish = [program("mosquitto_pub", install="mosquitto-clients"), "-p", str(mosquitto.port)]
    subprocess.run([*publish, "-r", "-q", "1", "-t", ADDRESS.mqtt_topic, "-m", "x"], check=True)
    async with link_to(MqttServer.from_url(mosquitto.url, {}), LISTENING) as link:
        assert (await take(link, 1))[0].retained


async def test_the_will_is_published_only_without_a_goodbye(private):
    server = MqttServer.from_url(private(Mosquitto()).url, {})
    async with link_to(server, LISTENING) as listener:
        async with link_to(server, LinkOptions(will=(ADDRESS, b"left politely"))):
            pass
        async with link_to(server, LinkOptions(will=(ADDRESS, b"vanished"))) as link:
            link._session.close()
            assert [d.payload for d in await take(listener, 1)] == [b"vanished"]


async def test_a_killed_server_wakes_whoever_waits(private):
    mosquitto = private(Mosquitto())
    async with link_to(MqttServer.from_url(mosquitto.url, {}), LISTENING) as link:
        mosquitto.kill()
        with pytest.raises(LinkError, match="lost the MQTT server"):
            await link.receive()


async def test_the_send_queue_is_bounded_while_the_server_is_away(private):
    mosquitto = private(Mosquitto())
    async with link_to(MqttServer.from_url(mosquitto.url, {}), LinkOptions()) as link:
        mosquitto.signal(SIGSTOP)
        link.publish([(ADDRESS, b"x")] * MAX_UNCONFIRMED)
        assert link.failure is None
        link.publish([(ADDRESS, b"x")])
        mosquitto.signal(SIGCONT)
        with pytest.raises(LinkError, match="has not confirmed 200,000"):
            await link.drain()


@pytest.mark.parametrize("read_bytes", [1, 7])
async def test_packets_may_be_split_anywhere_between_reads(private, monkeypatch, read_bytes):
    monkeypatch.setattr("fogwire.transport.mqtt.paho_session._READ_BYTES", read_bytes)
    # The payloads are the bytes of confirmations.
    payloads = [b"\x40\x02\x00%c" % number * 5 for number in range(100)]
    async with link_to(MqttServer.from_url(private(Mosquitto()).url, {}), LISTENING) as link:
        link.publish([(ADDRESS, payload) for payload in payloads])
        assert [d.payload for d in await take(link, 100)] == payloads
        await link.drain()
        assert link.confirmed == 100


async def test_a_clients_message_that_is_too_large_holds_up_no_other(private, caplog):
    server = MqttServer.from_url(private(Mosquitto(settings="max_packet_size 20000")).url, {})
    heard = []

    def repeat_both():
        connection.publish([(ADDRESS, b"x" * 30_000), (ADDRESS, b"renewal")])

    connection = ReconnectingLink(
        server, LISTENING, on_deliveries=heard.extend, on_connect=repeat_both
    )
    async with connection:
        await eventually_async(lambda: heard)
    assert [delivery.payload for delivery in heard] == [b"renewal"]
    assert caplog.text.count("gave up a message of 30000 bytes") == 1


@pytest.mark.soak
@pytest.mark.parametrize("retains", [True, False])
async def test_a_bridge_replays_a_request_only_if_its_server_retains(private, retains):
    centre = private(Mosquitto())
    lines = [
        f"retain_available {str(retains).lower()}",
        f"connection centre\naddress {centre.host}:{centre.port}\nrestart_timeout 1",
        "topic fog/+/requests/+ out 1",
    ]
    site = private(Mosquitto(settings="\n".join(lines), persistence=True))
    publish = [program("mosquitto_pub", install="mosquitto-clients"), "-p", str(site.port)]
    subprocess.run([*publish, "-r", "-q", "1", "-t", ADDRESS.mqtt_topic, "-m", "old"], check=False)
    site.stop()
    async with link_to(MqttServer.from_url(centre.url, {}), LISTENING) as link:
        site.start()
        live = []
        while b"new" not in live:
            await send(MqttServer.from_url(site.url, {}), [(ADDRESS, b"new")])
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(1):
                    live += [d.payload for d in await take(link, 1) if not d.retained]
    assert (b"old" in live) == retains


async def test_a_ca_that_python_3_13_refuses_gets_advice_that_works(private, tmp_path):
    def openssl(command):
        words = [program("openssl", install="openssl"), *command.split()]
        subprocess.run(words, cwd=tmp_path, check=True, capture_output=True)

    key = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
    openssl(f"req -x509 {key} -keyout ca.key -subj /CN=home -out ca.pem")
    (tmp_path / "names").write_text("subjectAltName=IP:127.0.0.1\nauthorityKeyIdentifier=keyid")
    openssl(f"req {key} -keyout own.key -subj /CN=server -out own.csr")
    openssl("x509 -req -in own.csr -CA ca.pem -CAkey ca.key -extfile names -out own.pem")
    files = {name: (tmp_path / name).read_text() for name in ("own.pem", "own.key")}
    mosquitto = private(Mosquitto(files=files, settings="certfile own.pem\nkeyfile own.key"))

    async def connect():
        variables = {"FOGBROKER_MQTT_CA_FILE": str(tmp_path / "ca.pem")}
        server = MqttServer.from_url(mosquitto.url.replace("mqtt:", "mqtts:"), variables)
        server.tls.verify_flags |= ssl.VERIFY_X509_STRICT
        await send(server, [(ADDRESS, b"x")])

    with pytest.raises(LinkRefusedError, match="keyUsage") as refusal:
        await connect()
    assert "host's name" not in str(refusal.value)
    advised = str(refusal.value).split("`")[1]
    openssl(advised.removeprefix("openssl").replace("SAME_SUBJECT", "/CN=home"))
    await connect()
