"""`fogbroker demo`: the whole system on this machine."""

from enum import StrEnum
from typing import Annotated

import typer

from broker.errors import BadInputError
from fogcli import options
from fogcli.client_flags import duration_s, stop_on_signal
from fogcli.output import note, print_json

app = typer.Typer()


class Example(StrEnum):
    paper = "paper"
    factory = "factory"


@app.command()
def demo(
    example: Annotated[
        Example, typer.Argument(help="The paper's 12 hours, or an hour in a factory.")
    ] = Example.paper,
    duration: Annotated[
        str, typer.Option(metavar="DURATION", help="How long it takes, from 1s to 1h.")
    ] = "20s",
    seed: Annotated[int, typer.Option(min=0, metavar="S", help="Seeds the requests.")] = 0,
    json: options.Json = False,
) -> None:
    """Run the whole system here, with simulated gateways and nodes."""
    seconds = duration_s("--duration", duration)
    if not 1 <= seconds <= 3600:
        raise BadInputError("--duration must be from 1s to 1h")

    import asyncio

    from broker.config.units import format_duration
    from broker.planning.outlook import describe_region
    from broker.process.logs import configure_logs
    from loadgen.demo.replay import Demo, Result
    from loadgen.demo.views import summary_lines, view

    async def play() -> Result:
        staged = Demo(example.value, seconds, seed)
        note(f"{example.value}: {describe_region(staged.region)}")
        note(
            f"Playing {format_duration(staged.span_s)} in {format_duration(seconds)}, "
            "through the real service and an MQTT server on loopback."
        )
        with stop_on_signal() as stop, view(staged.span_s) as show:
            return await staged.run(stop, show)

    configure_logs("error")
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        result = runner.run(play())
    if json:
        print_json(result)
    else:
        print("\n".join(summary_lines(result)))
