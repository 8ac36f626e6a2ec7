"""A region's connections together: whether it may decide and sell, given all its transports."""

from broker.links.other_sellers import OtherSellerError
from broker.links.region_link import TroubleKind
from broker.pipeline.region_connection import RegionConnection
from fogwire.protocol.topics import Transport

_PATIENCE_S = 3.0
"""Requests on one transport wait so long for the other to connect, and are then shed."""


class ConnectionSet(dict[Transport, RegionConnection]):
    _complete_at: float | None = None

    def troubles(self) -> dict[Transport, str]:
        """Why each transport that is not ready cannot hear or answer."""
        return {
            transport: connection.trouble or "it is connecting"
            for transport, connection in self.items()
            if not connection.ready
        }

    def are_awaited(self, node_transport: Transport, now: float) -> bool:
        """Whether requests should wait, since what they need may be a moment from connecting."""
        is_incomplete = len(self) > 1 and (self[node_transport].trouble or self._any("connecting"))
        if self._complete_at is None or not is_incomplete:
            self._complete_at = now
        return bool(is_incomplete) and now < self._complete_at + _PATIENCE_S

    def may_sell(self, transport: Transport, node_transport: Transport) -> bool:
        """Not if the grant would reach no gateway or no node. A link that is lost comes back."""
        if self[transport].trouble_kind in ("cannot_hear", "cannot_answer"):
            return False
        if self._any("other_seller"):
            return False
        return transport == node_transport or self[node_transport].trouble is None

    def hold_back(self, transport: Transport) -> bool:
        """Keep Kafka closed while another service sells over MQTT, and return whether it is.

        Two services that each held one of the transports would wait for each other for ever.
        """
        mqtt, kafka = self.get("mqtt"), self[transport]
        if transport != "kafka" or mqtt is None or mqtt.trouble_kind != "other_seller":
            return False
        kafka.trouble = mqtt.trouble
        if kafka.link is not None:
            kafka.link.abandon(OtherSellerError(mqtt.trouble))
        return True

    def _any(self, kind: TroubleKind) -> bool:
        return any(connection.trouble_kind == kind for connection in self.values())
