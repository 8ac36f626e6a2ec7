"""The flags and variables by which `fogbroker` and `fognode` are told of a server."""

import sys
from typing import Literal, NamedTuple

from fogwire.errors import SettingsError

DEFAULT_MQTT = "mqtt://127.0.0.1:1883"
"""Where `fogbroker serve` starts its own MQTT server."""


class Flag(NamedTuple):
    name: str
    variable: str
    metavar: str
    help: str


MQTT = Flag(
    "--mqtt",
    "FOGBROKER_MQTT",
    "URL",
    "The MQTT server, as mqtt://host:1883, mqtts://host:8883 or wss://host/mqtt.",
)
KAFKA = Flag(
    "--kafka", "FOGBROKER_KAFKA", "HOST:PORT", "Kafka's bootstrap servers, separated by commas."
)
TOPIC_PREFIX = Flag(
    "--topic-prefix",
    "FOGBROKER_TOPIC_PREFIX",
    "PREFIX",
    "What every topic begins with, such as acme/site-1/fog. By default, fog.",
)


def addresses(mqtt: str | None, kafka: str | None) -> dict[Literal["mqtt", "kafka"], str]:
    """The servers that were named. A flag for one transport overrides the other's variable."""
    flags = {word.partition("=")[0] for word in sys.argv} & {MQTT.name, KAFKA.name}
    if len(flags) == 1:
        mqtt, kafka = (mqtt, None) if MQTT.name in flags else (None, kafka)
    named: dict[Literal["mqtt", "kafka"], str] = {}
    if mqtt or not kafka:
        url = (mqtt or DEFAULT_MQTT).strip()
        named["mqtt"] = url if "://" in url else f"mqtt://{url}"
        if not named["mqtt"].lower().startswith(("mqtt://", "mqtts://", "ws://", "wss://")):
            raise SettingsError(
                "--mqtt must look like mqtt://host:1883, mqtts://host:8883 or wss://host/mqtt"
            )
    if kafka:
        named["kafka"] = f"kafka://{kafka.strip().removeprefix('kafka://')}"
    return named


def one_address(mqtt: str | None, kafka: str | None) -> str:
    """MQTT, where both are named."""
    return next(iter(addresses(mqtt, kafka).values()))
