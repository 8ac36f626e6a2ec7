"""What aiokafka's clients need from us: their options, words for their errors, and a sure end."""

import asyncio
import ssl
from collections.abc import Awaitable
from typing import Any

from aiokafka import errors

from fogwire.errors import LinkError, LinkRefusedError
from fogwire.transport.certificate_advice import certificate_advice
from fogwire.transport.servers import KafkaServer

TIMEOUT_S = 15
"""For one request. Creating topics on a busy cluster takes the longest."""
_STOP_S = 1
"""A client that can reach Kafka stops in milliseconds."""
_LOGIN_ERRORS = (
    errors.AuthenticationFailedError,
    errors.AuthenticationMethodNotSupported,
    errors.IllegalSaslStateError,
    errors.SaslAuthenticationFailed,
    errors.UnsupportedSaslMechanismError,
)


def connection_options(server: KafkaServer) -> dict[str, Any]:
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


def explain(server: KafkaServer, error: BaseException) -> LinkError:
    if isinstance(error, LinkError):
        return error
    kafka = f"Kafka at {server}"
    cause = error.__cause__ if isinstance(error.__cause__, ssl.SSLError) else error
    if isinstance(cause, ssl.SSLCertVerificationError):
        return LinkRefusedError(
            f"the certificate of {kafka} is not trusted ({cause.verify_message}): "
            + certificate_advice(cause, "FOGBROKER_KAFKA_CA_FILE")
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
    if isinstance(error, errors.KafkaConnectionError | ConnectionResetError):
        return LinkError(
            f"{kafka} closed the connection or went away: if this lasts, check its advertised "
            "address and whether its port wants TLS, a client certificate or SASL"
        )
    return LinkError(f"cannot reach {kafka}: {str(error) or 'it did not answer'}")


def denial(server: KafkaServer, right: str, topic: str) -> str:
    return f"Kafka at {server} denies this user the right to {right} the topic {topic}: add an ACL"


async def stop(client: Any) -> None:
    """Stop a producer or a consumer. While Kafka is away, their own `stop` waits for ever."""
    if await _ends_well(client.stop()):
        return
    # They keep no list of the tasks that their parts have started.
    parts = [
        getattr(client, name, None) for name in ("_sender", "_fetcher", "_message_accumulator")
    ]
    tasks = [task for task in asyncio.all_tasks() if any(_runs_for(task, part) for part in parts)]
    for task in tasks:
        task.cancel()
    await _ends_well(asyncio.gather(*tasks, return_exceptions=True))
    await _ends_well((getattr(client, "client", None) or client._client).close())


def _runs_for(task: "asyncio.Task[Any]", owner: object) -> bool:
    frame = getattr(task.get_coro(), "cr_frame", None)
    return owner is not None and frame is not None and frame.f_locals.get("self") is owner


async def _ends_well(work: Awaitable[object]) -> bool:
    """In a task of its own, since aiokafka lets the cancellation of its tasks escape as ours."""
    task = asyncio.ensure_future(work)
    task.add_done_callback(lambda _: task.cancelled() or task.exception())
    await asyncio.wait([task], timeout=_STOP_S)
    return not task.cancel() and not task.cancelled() and task.exception() is None
