"""A record's key names its sender. Stock serializers get that wrong, and the log says how."""

import logging
import math
import time
from collections.abc import Mapping, Sequence

from fogwire.protocol.topics import Address
from fogwire.transport.kafka.cluster import Cluster
from fogwire.transport.kafka.reading import Reader

_WARN_EVERY_S = 60
"""Such a client repeats its mistake with every record."""

_log = logging.getLogger(__name__)


class KeyCheckingReader(Reader):
    def __init__(
        self, cluster: Cluster, subscriptions: Sequence[Address], topics: Mapping[str, Address]
    ) -> None:
        super().__init__(cluster, subscriptions, topics)
        self._warned_at: dict[tuple[str, str], float] = {}

    def _address(self, topic: str, key: bytes | None) -> Address | None:
        address = super()._address(topic, key)
        if address is not None and address.channel != "cloud" and address.name[:1] in '"\0':
            self._warn(topic, key)
        return address

    def _warn(self, topic: str, key: bytes | None) -> None:
        if not key:
            fault = "has no key, so its sender is unknown"
        elif key.startswith(b'"'):
            fault = "has a key in JSON quotes, which count as part of the sender's name"
        else:
            fault = "has a key that is not plain text, so its sender is unknown"
        if time.monotonic() - self._warned_at.get((topic, fault), -math.inf) > _WARN_EVERY_S:
            self._warned_at[topic, fault] = time.monotonic()
            advice = "write the name of the gateway or node as the key, with a string serializer"
            _log.warning("a record on %s %s: %s", topic, fault, advice)
