"""The arguments and flags that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

DEFAULT_HTTP = "127.0.0.1:9464"
DEFAULT_STATE = "fogbroker.db"

Config = Annotated[Path, Argument(metavar="CONFIG", help="The configuration file.")]
Region = Annotated[
    str | None, Option("--region", metavar="NAME", help="The region, where there are several.")
]
Json = Annotated[bool, Option("--json", help="Print the result as JSON.")]
Mqtt = Annotated[
    str | None,
    Option(
        "--mqtt",
        envvar="FOGBROKER_MQTT",
        metavar="URL",
        help="The MQTT server, as mqtt://host:1883, mqtts://host:8883 or wss://host/mqtt.",
    ),
]
Kafka = Annotated[
    str | None,
    Option(
        "--kafka",
        envvar="FOGBROKER_KAFKA",
        metavar="HOST:PORT",
        help="Kafka's bootstrap servers, separated by commas.",
    ),
]
TopicPrefix = Annotated[
    str | None,
    Option(
        "--topic-prefix",
        envvar="FOGBROKER_TOPIC_PREFIX",
        metavar="PREFIX",
        help="What every topic begins with, such as acme/site-1/fog. By default, fog.",
    ),
]
State = Annotated[
    str,
    Option(
        "--state",
        envvar="FOGBROKER_STATE",
        metavar="PATH_OR_URL",
        help="The journal: a SQLite file, or a postgresql:// URL.",
    ),
]
Http = Annotated[
    str,
    Option(
        "--http", envvar="FOGBROKER_HTTP", metavar="HOST:PORT", help="The service's HTTP address."
    ),
]
