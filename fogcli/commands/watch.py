"""`fogbroker watch`: a region's messages as they pass."""

from enum import StrEnum
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Option

from fogcli.flags import options
from fogcli.flags.clients import NamedRegion, duration_s, log_to_stderr, one_server, stop_on_signal
from fogcli.printing.output import note

if TYPE_CHECKING:
    from fogwire.transport.link import Delivery

app = typer.Typer()

_LONGEST_LINE = 2_000


class Channel(StrEnum):
    requests = "requests"
    decisions = "decisions"
    nodes = "nodes"
    status = "status"
    cloud = "cloud"


@app.command()
def watch(
    region: NamedRegion,
    channel: Annotated[
        list[Channel] | None, Option(help="Show only this channel. May be repeated.")
    ] = None,
    name: Annotated[
        list[str] | None, Option("--name", metavar="NAME", help="Show only this gateway or node.")
    ] = None,
    count: Annotated[
        int | None, Option(min=1, metavar="N", help="Stop after this many messages.")
    ] = None,
    duration: Annotated[
        str | None, Option("--duration", metavar="DURATION", help="Stop after this long.")
    ] = None,
    mqtt: options.Mqtt = None,
    kafka: options.Kafka = None,
    topic_prefix: options.TopicPrefix = None,
    json: Annotated[bool, Option("--json", help="Print a JSON object a line.")] = False,
) -> None:
    """Print a region's messages as they pass, until Ctrl-C."""
    import asyncio
    import sys

    from fogwire.operators.tap import listen, tap

    timeout_s = duration_s("--duration", duration) if duration else None
    server = one_server(mqtt, kafka, topic_prefix)

    async def run() -> None:
        left = count or sys.maxsize

        def show(deliveries: "list[Delivery]") -> None:
            nonlocal left
            wanted = [each for each in deliveries if not name or each.address.name in name][:left]
            print("".join(f"{_line(each, json)}\n" for each in wanted), end="", flush=True)
            left -= len(wanted)
            if not left:
                stop.set()

        channels: list[Any] = [each.value for each in dict.fromkeys(channel or Channel)]
        with stop_on_signal() as stop:
            async with tap(server, region, channels, show) as connection:
                note(f"watching {region} on {connection.server}")
                await listen(connection, stop, timeout_s)

    log_to_stderr()
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        runner.run(run())


def _line(delivery: "Delivery", as_json: bool) -> str:
    """Anyone may have written the message, so it is escaped, and cannot steer the terminal."""
    import json
    from datetime import UTC, datetime

    import msgspec

    at = datetime.now(UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
    address = delivery.address
    envelope = {"at": at, "channel": address.channel, "name": address.name}
    try:
        message = msgspec.json.decode(delivery.payload)
        text = json.dumps(envelope | {"message": message} if as_json else message)
    except (ValueError, RecursionError, msgspec.DecodeError):
        raw = delivery.payload.decode(errors="replace")
        text = json.dumps(envelope | {"unreadable": raw}) if as_json else f"not JSON: {raw!a}"
    if as_json:
        return text
    name = address.name if address.name.isprintable() else ascii(address.name)
    cut = text if len(text) <= _LONGEST_LINE else f"{text[:_LONGEST_LINE]}..."
    return f"{at[11:-1]} {address.channel:<9} {name} {cut}"
