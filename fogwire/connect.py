"""Choosing the link that suits a server."""

from importlib.util import find_spec

from fogwire.errors import SettingsError
from fogwire.link import Link, Terms
from fogwire.servers import MqttServer, Server


def link_to(server: Server, terms: Terms) -> Link:
    """A link that is not yet open. Only the client library that it needs is imported."""
    if isinstance(server, MqttServer):
        if terms.session is not None:
            from fogwire.mqtt.lasting import LastingLink

            return LastingLink(server, terms)
        from fogwire.mqtt.link import MqttLink

        return MqttLink(server, terms)
    if find_spec("aiokafka") is None:
        raise SettingsError(
            "Kafka needs the extra `kafka`: install fogwire again as fogwire[kafka], as in "
            'pip install "fogwire[kafka] @ git+URL#subdirectory=fogwire"'
        )
    from fogwire.kafka.link import KafkaLink

    return KafkaLink(server, terms)
