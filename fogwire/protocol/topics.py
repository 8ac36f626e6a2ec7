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

DEFAULT_PREFIX = "fog"
MAX_GATEWAY_BYTES = 128

_MAX_MQTT_PREFIX_BYTES = 256
# Kafka takes 249 characters, of which the longest names of a region and a node need 136.
_MAX_KAFKA_PREFIX_BYTES = 113

_NAME = re.compile(r"[A-Za-z0-9_-]{1,64}")
# MQTT servers drop a client that publishes to a topic with a wildcard, a control character or a
# Unicode non-character in it.
_NON_CHARACTERS = "".join(chr(plane << 16 | low) for plane in range(17) for low in (0xFFFE, 0xFFFF))
_FORBIDDEN = f"+#\\x00-\\x1f\\x7f-\\x9f\\ud800-\\udfff\\ufdd0-\\ufdef{_NON_CHARACTERS}"
_GATEWAY = re.compile(f"[^/{_FORBIDDEN}]+")
_NOT_FOR_MQTT = re.compile(f"[{_FORBIDDEN}]")
_NOT_EVERYWHERE = {".": "RabbitMQ and NATS", " ": "NATS", ">": "NATS", "*": "RabbitMQ and NATS"}
_NOT_FOR_KAFKA = re.compile(r"[^A-Za-z0-9._/-]")


class Address(Struct, frozen=True, array_like=True, gc=False):
    """A channel of a region, and the gateway or node on it. The cloud's name is empty."""

    region: str
    channel: Channel
    name: str = ""

    def topic(self, transport: Transport, prefix: str) -> str:
        named = self.channel != "cloud" if transport == "mqtt" else self.channel == "nodes"
        topic = f"{prefix}/{self.region}/{self.channel}{f'/{self.name}' if named else ''}"
        return topic if transport == "mqtt" else topic.replace("/", ".")

    @property
    def mqtt_topic(self) -> str:
        return self.topic("mqtt", DEFAULT_PREFIX)

    @property
    def kafka_topic(self) -> str:
        return self.topic("kafka", DEFAULT_PREFIX)


def check_prefix(prefix: str, transport: Transport) -> str:
    """Return it without the spaces around it, or a closing '/'."""
    prefix = prefix.strip().removesuffix("/")
    if cause := (_mqtt_objection if transport == "mqtt" else _kafka_objection)(prefix):
        raise SettingsError(f"{prefix[:200]!r} cannot be the topic prefix: {cause}")
    return prefix


def _mqtt_objection(prefix: str) -> str | None:
    if found := _NOT_FOR_MQTT.search(prefix):
        return f"an MQTT topic cannot hold {found[0]!r}"
    if prefix.startswith("$"):
        return "MQTT keeps the topics that begin with '$' for the server"
    if "" in prefix.removeprefix("/").split("/"):
        return "it has an empty level"
    if len(prefix.encode()) > _MAX_MQTT_PREFIX_BYTES:
        return f"it is longer than {_MAX_MQTT_PREFIX_BYTES} bytes"
    return None


def _kafka_objection(prefix: str) -> str | None:
    if found := _NOT_FOR_KAFKA.search(prefix):
        return f"a Kafka topic cannot hold {found[0]!r}, only letters, digits, '.', '_' and '-'"
    if prefix.startswith("__"):
        return "Kafka keeps the topics that begin with '__' for itself"
    if "" in re.split("[/.]", prefix):
        return "it has an empty level"
    if len(prefix) > _MAX_KAFKA_PREFIX_BYTES:
        return f"Kafka's topic names leave room for {_MAX_KAFKA_PREFIX_BYTES} characters"
    return None


def is_gateway_name(name: str) -> bool:
    return len(name) <= MAX_GATEWAY_BYTES and _is_topic_level(name)


@lru_cache(maxsize=4096)
def _is_topic_level(name: str) -> bool:
    return _GATEWAY.fullmatch(name) is not None and len(name.encode()) <= MAX_GATEWAY_BYTES


def name_advice(address: Address) -> str:
    """To end an error with, if some MQTT servers cannot carry a character of this name."""
    for character, servers in _NOT_EVERYWHERE.items():
        if character in address.name:
            return (
                f". The name {address.name!r} has {character!r}, which {servers} may not carry in "
                "a topic: letters, digits, '_', '-' and ':' work everywhere"
            )
    return ""


def check_gateway_name(name: str) -> str:
    if not is_gateway_name(name):
        raise SettingsError(
            f"{name[:200]!r} cannot name a gateway: use 1 to {MAX_GATEWAY_BYTES} bytes, "
            "with no '/', '+', '#' or control character"
        )
    return name


def check_name(name: str, what: Literal["region", "node", "zone", "service"]) -> str:
    if not _NAME.fullmatch(name):
        raise SettingsError(
            f"{name[:200]!r} cannot name a {what}: use 1 to 64 letters, digits, '_' or '-'"
        )
    return name
