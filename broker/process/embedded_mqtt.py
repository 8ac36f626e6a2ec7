"""A real MQTT 3.1.1 server inside the process, on loopback, for trying things out."""

import contextlib
import socket
from collections.abc import AsyncIterator

from broker.errors import RunFailedError
from fogwire.transport.servers import MqttServer, read_topic_prefix

DEFAULT_PORT = 1883
_LOOPBACK = "127.0.0.1"


@contextlib.asynccontextmanager
async def embedded_server(
    port: int | None = None, topic_prefix: str | None = None
) -> AsyncIterator[MqttServer]:
    """Listen on `port`. With 0 any free port serves, and with None 1883 does if it is free."""
    from amqtt.errors import BrokerError

    from broker.process.amqtt_server import AmqttServer

    chosen = _free(DEFAULT_PORT if port is None else port) or (port is None and _free(0))
    refusal = f"cannot start an MQTT server on {_LOOPBACK}:{chosen or port}: the port is taken"
    if not chosen:
        raise RunFailedError(refusal)
    server = MqttServer(_LOOPBACK, chosen, topic_prefix=read_topic_prefix(topic_prefix))
    broker = AmqttServer(
        {
            "listeners": {"default": {"type": "tcp", "bind": f"{_LOOPBACK}:{chosen}"}},
            "plugins": {
                "amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}
            },
        }
    )
    try:
        await broker.start()
    except BrokerError:
        raise RunFailedError(refusal) from None
    try:
        yield server
    finally:
        await broker.shutdown()


def _free(port: int) -> int | None:
    """The port that binding gave, or None if it is taken."""
    try:
        with socket.create_server((_LOOPBACK, port)) as probe:
            return int(probe.getsockname()[1])
    except OSError:
        return None
