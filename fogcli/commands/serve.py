"""`fogbroker serve`."""

from enum import StrEnum
from typing import Annotated

import typer

from fogcli.flags.clients import duration_s
from fogcli.flags.options import (
    DEFAULT_HTTP,
    DEFAULT_STATE,
    Config,
    Http,
    Kafka,
    Mqtt,
    State,
    TopicPrefix,
)

app = typer.Typer()


class LogLevel(StrEnum):
    debug = "debug"
    info = "info"
    warning = "warning"
    error = "error"


@app.command()
def serve(
    config: Config,
    mqtt: Mqtt = None,
    kafka: Kafka = None,
    topic_prefix: TopicPrefix = None,
    state: State = DEFAULT_STATE,
    http: Http = DEFAULT_HTTP,
    embedded_port: Annotated[
        int | None,
        typer.Option(
            min=0,
            max=65535,
            metavar="PORT",
            help="The port of the built-in MQTT server. By default 1883, or else a free one.",
        ),
    ] = None,
    takeover_after: Annotated[
        str,
        typer.Option(
            envvar="FOGBROKER_TAKEOVER_AFTER",
            metavar="DURATION",
            help="On PostgreSQL, a replica that is silent for this long loses its regions.",
        ),
    ] = "8s",
    log_level: Annotated[
        LogLevel, typer.Option(envvar="FOGBROKER_LOG_LEVEL", case_sensitive=False)
    ] = LogLevel.info,
) -> None:
    """Run the broker.

    With neither --mqtt nor --kafka, it starts an MQTT server of its own on loopback. It reloads
    CONFIG when the file changes or on SIGHUP, and stops on SIGTERM or Ctrl-C.
    """
    from broker.errors import BadInputError
    from broker.process import main
    from broker.process.logs import configure_logs
    from fogwire.transport.servers import KafkaServer, MqttServer, Server, split_address

    servers: list[Server] = [MqttServer.from_url(mqtt, topic_prefix=topic_prefix)] if mqtt else []
    servers += [KafkaServer.from_address(kafka, topic_prefix=topic_prefix)] if kafka else []
    if servers and embedded_port is not None:
        raise BadInputError("--embedded-port is for the built-in server: drop --mqtt and --kafka")
    takeover_after_s = duration_s("--takeover-after", takeover_after)
    if not 2 <= takeover_after_s <= 600:
        raise BadInputError("--takeover-after must be from 2s to 10m")
    configure_logs(log_level.value)
    main.serve(
        config,
        servers,
        state,
        split_address(http, "--http"),
        embedded_port,
        takeover_after_s,
        topic_prefix,
    )
