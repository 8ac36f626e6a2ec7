"""Choosing the link that suits a server."""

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
    from fogwire.kafka.link import KafkaLink

    return KafkaLink(server, terms)
