"""Opening the regions' links to one server, and naming their sessions."""

from collections.abc import Callable
from functools import partial
from typing import Self

from broker.links.mqtt.persistent_link import PersistentLink, short_client_id
from broker.links.region_link import RegionLink, RegionLinkOptions
from fogwire.protocol.topics import DEFAULT_PREFIX
from fogwire.transport.servers import MqttServer, Server


def region_link_to(server: Server, options: RegionLinkOptions) -> RegionLink:
    """A link that is not yet open. aiokafka is imported only if it is needed."""
    if isinstance(server, MqttServer):
        return PersistentLink(server, options)
    from broker.links.kafka.link import KafkaRegionLink

    return KafkaRegionLink(server, options)


class Connector:
    def __init__(
        self,
        link_for: Callable[[RegionLinkOptions], RegionLink],
        topic_prefix: str = DEFAULT_PREFIX,
        client_id: str | None = None,
    ) -> None:
        self.link_for = link_for
        self.topic_prefix = topic_prefix
        self._client_id = client_id
        self.has_worked = False
        """Until it has, a refusal means that the settings are wrong, and ends the service."""

    @classmethod
    def to(cls, server: Server) -> Self:
        client_id = server.client_id if isinstance(server, MqttServer) else None
        return cls(partial(region_link_to, server), server.topic_prefix, client_id)

    def mqtt_session(self, journal_id: str, region: str) -> str:
        if self._client_id is not None:
            return f"{self._client_id.rstrip('*-')}-{region}"
        # Each prefix has its own session, so what waits under an earlier one stays on the server.
        prefix = "" if self.topic_prefix == DEFAULT_PREFIX else f"/{self.topic_prefix}"
        return short_client_id(f"{journal_id}/{region}{prefix}")
