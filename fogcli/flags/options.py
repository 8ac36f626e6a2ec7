"""The arguments and flags that several commands share."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from fogwire.transport import server_flags

DEFAULT_HTTP = "127.0.0.1:9464"
DEFAULT_STATE = "fogbroker.db"


def _option(flag: server_flags.Flag) -> Any:
    return Option(flag.name, envvar=flag.variable, metavar=flag.metavar, help=flag.help)


Config = Annotated[Path, Argument(metavar="CONFIG", help="The configuration file.")]
Region = Annotated[
    str | None, Option("--region", metavar="NAME", help="The region, where there are several.")
]
Json = Annotated[bool, Option("--json", help="Print the result as JSON.")]
Mqtt = Annotated[str | None, _option(server_flags.MQTT)]
Kafka = Annotated[str | None, _option(server_flags.KAFKA)]
TopicPrefix = Annotated[str | None, _option(server_flags.TOPIC_PREFIX)]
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
