import aiomqtt
import psycopg
import pytest
from aiokafka.admin import AIOKafkaAdminClient, NewTopic
from aiokafka.errors import TopicAuthorizationFailedError

from tests.servers.machine import accepts
from tests.servers.mosquitto import Mosquitto
from tests.servers.postgres import Postgres


async def test_a_secured_mosquitto_checks_passwords(private, authority):
    server = private(Mosquitto(tls=authority, client_certificates=True, passwords={"a": "right"}))
    tls = authority.client_context(authority.issue("a"))

    def client(password):
        login = {"username": "a", "password": password}
        return aiomqtt.Client(server.host, server.port, tls_context=tls, **login)

    async with client("right"):
        pass
    with pytest.raises(aiomqtt.MqttCodeError):
        await client("wrong").__aenter__()


def test_a_killed_postgres_comes_back_on_its_port_with_its_data(private):
    server = private(Postgres())
    with psycopg.connect(server.url) as connection:
        connection.execute("CREATE TABLE kept AS SELECT 7")
    server.kill()
    assert not accepts(server.port)
    server.start()
    with psycopg.connect(server.url) as connection:
        assert connection.execute("TABLE kept").fetchall() == [(7,)]


async def error_creating_topic(address, name, **security):
    admin = AIOKafkaAdminClient(bootstrap_servers=address, **security)
    try:
        await admin.start()
        return (await admin.create_topics([NewTopic(name, 1, 1)])).topic_errors[0][1]
    finally:
        await admin.close()


@pytest.mark.parametrize(
    ("mechanism", "user", "error"),
    [
        ("PLAIN", "fogbroker", 0),
        ("SCRAM-SHA-256", "fogbroker", 0),
        ("SCRAM-SHA-512", "fogbroker", 0),
        ("PLAIN", "restricted", TopicAuthorizationFailedError.errno),
    ],
)
async def test_only_the_restricted_user_may_not_create_topics(kafka, mechanism, user, error):
    assert error == await error_creating_topic(
        kafka.sasl_tls_address,
        f"servers.{user}.{mechanism}",
        security_protocol="SASL_SSL",
        ssl_context=kafka.authority.client_context(),
        sasl_mechanism=mechanism,
        sasl_plain_username=user,
        sasl_plain_password=kafka.password,
    )


async def test_kafka_admits_a_client_certificate(kafka):
    tls = kafka.authority.client_context(kafka.authority.issue(kafka.username))
    security = {"security_protocol": "SSL", "ssl_context": tls}
    assert await error_creating_topic(kafka.mutual_tls_address, "servers.mutual", **security) == 0
