"""Meeting a Kafka cluster: logging in, and seeing to its topics."""

import asyncio
import contextlib
import ssl
from collections.abc import AsyncIterator, Iterable, Mapping
from typing import Any

from aiokafka import errors
from aiokafka.admin import AIOKafkaAdminClient, NewTopic
from aiokafka.conn import create_conn

from fogwire.errors import LinkError, LinkRefusedError
from fogwire.servers import KafkaServer
from fogwire.topics import ANY, Address

TIMEOUT_S = 15
_STOP_S = 1
_LOGIN_ERRORS = (
    errors.AuthenticationFailedError,
    errors.AuthenticationMethodNotSupported,
    errors.IllegalSaslStateError,
    errors.SaslAuthenticationFailed,
    errors.UnsupportedSaslMechanismError,
)


def client_options(server: KafkaServer) -> dict[str, Any]:
    return {"bootstrap_servers": str(server).split(","), **_connection_options(server)}


def _connection_options(server: KafkaServer) -> dict[str, Any]:
    protocol = "SSL" if server.tls else "PLAINTEXT"
    return {
        "client_id": "fogwire",
        "request_timeout_ms": TIMEOUT_S * 1000,
        "security_protocol": f"SASL_{protocol}" if server.sasl_mechanism else protocol,
        "ssl_context": server.tls,
        "sasl_mechanism": server.sasl_mechanism or "PLAIN",
        "sasl_plain_username": server.username,
        "sasl_plain_password": server.password,
    }


async def log_in(server: KafkaServer) -> None:
    """Try one plain connection, since aiokafka's clients give the same error for every cause."""
    failure: Exception | None = None
    for host, port in server.bootstrap:
        try:
            connection = await create_conn(host, port, **_connection_options(server))
        except (OSError, errors.KafkaError) as error:
            failure = explain(server, error)
            if isinstance(failure, LinkRefusedError):
                break
        else:
            connection.close()
            return
    raise failure or LinkError("no Kafka server is named")


def explain(server: KafkaServer, error: BaseException) -> LinkError:
    if isinstance(error, LinkError):
        return error
    kafka = f"Kafka at {server}"
    cause = error.__cause__ if isinstance(error.__cause__, ssl.SSLError) else error
    if isinstance(cause, ssl.SSLCertVerificationError):
        return LinkRefusedError(
            f"the certificate of {kafka} is not trusted ({cause.verify_message}): "
            "check the host's name and FOGBROKER_KAFKA_CA_FILE"
        )
    if isinstance(cause, ssl.SSLError) and "EOF" not in str(cause):
        return LinkRefusedError(
            f"TLS with {kafka} failed ({cause.reason}): check that the port speaks TLS, "
            "and FOGBROKER_KAFKA_CERT_FILE if it wants a client certificate"
        )
    if isinstance(error, _LOGIN_ERRORS):
        return LinkRefusedError(
            f"{kafka} refused the login ({type(error).__name__}): check FOGBROKER_KAFKA_SASL, "
            "FOGBROKER_KAFKA_USERNAME and FOGBROKER_KAFKA_PASSWORD"
        )
    if isinstance(error, errors.TopicAuthorizationFailedError):
        return LinkRefusedError(f"{kafka} denies access to a topic ({error}): check its ACLs")
    if isinstance(error, errors.MessageSizeTooLargeError):
        return LinkError(f"{kafka} refused a message as too large: raise its max.message.bytes")
    if isinstance(error, errors.KafkaConnectionError | ConnectionResetError):
        return LinkError(
            f"{kafka} closed the connection or went away: if this lasts, check its advertised "
            "address and whether its port wants TLS, a client certificate or SASL"
        )
    return LinkError(f"cannot reach {kafka}: {str(error) or 'it did not answer'}")


async def stop(client: Any) -> None:
    """Stop a producer or a consumer. While Kafka is away, their own `stop` waits for ever."""
    stopping = asyncio.ensure_future(client.stop())
    stopping.add_done_callback(lambda task: task.cancelled() or task.exception())
    await asyncio.wait([stopping], timeout=_STOP_S)
    if stopping.done() and not stopping.cancelled() and stopping.exception() is None:
        return
    stopping.cancel()
    if (unsent := getattr(client, "_message_accumulator", None)) is not None:
        unsent.fail_all(errors.ProducerClosed())
    for name in ("_sender", "_fetcher"):
        if (part := getattr(client, name, None)) is not None:
            with contextlib.suppress(TimeoutError, errors.KafkaError):
                async with asyncio.timeout(_STOP_S):
                    await part.close()
    await (getattr(client, "client", None) or client._client).close()


async def prepare_topics(
    server: KafkaServer, addresses: Iterable[Address]
) -> dict[str, tuple[Address, int]]:
    """Make the topics that are missing. Return an address and the partition count of each."""
    async with _admin(server) as admin:
        # Asking about a topic by name could make Kafka create it with the wrong partitions.
        listed = {
            topic["topic"]: len(topic["partitions"]) for topic in await admin.describe_topics()
        }
        wanted = {address.kafka_topic: address for address in _spelled_out(addresses, listed)}
        if missing := [topic for topic in wanted if topic not in listed]:
            await _create(admin, server, missing)
            async with asyncio.timeout(TIMEOUT_S):
                while not all(listed.get(topic) for topic in missing):
                    await asyncio.sleep(0.05)
                    described = await admin.describe_topics()
                    listed = {topic["topic"]: len(topic["partitions"]) for topic in described}
    for topic, address in wanted.items():
        if listed[topic] != 1 and address.channel not in ("decisions", "cloud"):
            raise LinkRefusedError(
                f"the Kafka topic {topic} has {listed[topic]} partitions, and needs exactly one "
                "to keep its messages in order: delete it, and create it with one"
            )
    return {topic: (address, listed[topic]) for topic, address in wanted.items()}


@contextlib.asynccontextmanager
async def _admin(server: KafkaServer) -> AsyncIterator[Any]:
    admin = AIOKafkaAdminClient(**client_options(server))
    try:
        await admin.start()
        yield admin
    finally:
        await admin.close()


def _spelled_out(addresses: Iterable[Address], listed: Mapping[str, int]) -> Iterable[Address]:
    """Each node has a topic of its own, so 'any node' means those that have one now."""
    for address in addresses:
        if address.channel == "nodes" and address.name == ANY:
            prefix = address.kafka_topic.removesuffix(ANY)
            for topic in listed:
                if topic.startswith(prefix):
                    yield Address(address.region, "nodes", topic.removeprefix(prefix))
        else:
            yield address


async def _create(admin: Any, server: KafkaServer, topics: list[str]) -> None:
    # A replication factor of -1 leaves the choice to the cluster.
    answer = await admin.create_topics([NewTopic(topic, 1, -1, {}) for topic in topics])
    for topic, code, *detail in answer.topic_errors:
        error = errors.for_code(code)
        if error in (errors.NoError, errors.TopicAlreadyExistsError):
            continue
        cause = detail[0] if detail and detail[0] else error.__name__
        raise (LinkError if error.retriable else LinkRefusedError)(
            f"Kafka at {server} would not create the topic {topic} ({cause}): create "
            f"{', '.join(topics[:8])}{' and the rest' if topics[8:] else ''} with one partition "
            "each, and give this user access"
        )
