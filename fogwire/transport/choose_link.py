"""Choosing the link that suits a server."""

from importlib.util import find_spec

from fogwire.errors import SettingsError
from fogwire.transport.link import Link, LinkOptions
from fogwire.transport.servers import MqttServer, Server


def link_to(server: Server, options: LinkOptions) -> Link:
    """A link that is not yet open. Only the client library that it needs is imported."""
    if isinstance(server, MqttServer):
        from fogwire.transport.mqtt.link import MqttLink

        return MqttLink(server, options)
    if find_spec("aiokafka") is None:
        raise SettingsError(
            "Kafka needs the extra `kafka`: install fogwire again as fogwire[kafka], as in "
            'pip install "fogwire[kafka] @ git+URL#subdirectory=fogwire"'
        )
    from fogwire.transport.kafka.link import KafkaLink

    return KafkaLink(server, options)
