"""Where a message goes, and how MQTT and Kafka each spell that."""

import re
from functools import lru_cache
from typing import Literal

from msgspec import Struct

from fogwire.errors import SettingsError

Transport = Literal["mqtt", "kafka"]
TRANSPORTS: tuple[Transport, ...] = ("mqtt", "kafka")
Channel = Literal["requests", "decisions", "nodes", "status", "cloud"]

ANY = "+"
"""In a subscription, stands for every gateway or node."""

MAX_GATEWAY_BYTES = 128

_NAME = re.compile(r"[A-Za-z0-9_-]{1,64}")
# MQTT servers drop a client that publishes to a topic with a wildcard, a control character or a
# Unicode non-character in it.
_NON_CHARACTERS = "".join(chr(plane << 16 | low) for plane in range(17) for low in (0xFFFE, 0xFFFF))
_GATEWAY = re.compile(
    f"[^/+#\\x00-\\x1f\\x7f-\\x9f\\ud800-\\udfff\\ufdd0-\\ufdef{_NON_CHARACTERS}]+"
)


class Address(Struct, frozen=True, array_like=True, gc=False):
    """A channel of a region, and the gateway or node on it. The cloud's name is empty."""

    region: str
    channel: Channel
    name: str = ""

    @property
    def mqtt_topic(self) -> str:
        if self.channel == "cloud":
            return f"fog/{self.region}/cloud"
        return f"fog/{self.region}/{self.channel}/{self.name}"

    @property
    def kafka_topic(self) -> str:
        if self.channel == "nodes":
            return f"fog.{self.region}.nodes.{self.name}"
        return f"fog.{self.region}.{self.channel}"


def is_gateway_name(name: str) -> bool:
    return len(name) <= MAX_GATEWAY_BYTES and _is_topic_level(name)


@lru_cache(maxsize=4096)
def _is_topic_level(name: str) -> bool:
    return _GATEWAY.fullmatch(name) is not None and len(name.encode()) <= MAX_GATEWAY_BYTES


def check_gateway_name(name: str) -> str:
    if not is_gateway_name(name):
        raise SettingsError(
            f"{name[:200]!r} cannot name a gateway: use 1 to {MAX_GATEWAY_BYTES} bytes, "
            "with no '/', '+', '#' or control character"
        )
    return name


def check_name(name: str, what: Literal["region", "node"]) -> str:
    if not _NAME.fullmatch(name):
        raise SettingsError(
            f"{name[:200]!r} cannot name a {what}: use 1 to 64 letters, digits, '_' or '-'"
        )
    return name
