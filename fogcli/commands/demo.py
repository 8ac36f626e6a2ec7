"""`fogbroker demo`: the whole system on this machine."""

from enum import StrEnum
from typing import Annotated

import typer

from broker.errors import BadInputError
from fogcli.flags import options
from fogcli.flags.clients import duration_s, stop_on_signal
from fogcli.printing.output import note, print_json

app = typer.Typer()


class Example(StrEnum):
    paper = "paper"
    factory = "factory"
    live = "live"


@app.command()
def demo(
    example: Annotated[
        Example, typer.Argument(help="The paper's 12 hours, an hour in a factory, or live nodes.")
    ] = Example.paper,
    duration: Annotated[
        str, typer.Option(metavar="DURATION", help="How long it takes, from 1s to 1h.")
    ] = "20s",
    seed: Annotated[int, typer.Option(min=0, metavar="S", help="Seeds the requests.")] = 0,
    http: Annotated[
        str, typer.Option(metavar="HOST:PORT", help="Where `live` shows its status page.")
    ] = options.DEFAULT_HTTP,
    json: options.Json = False,
) -> None:
    """Run the whole system here.

    `live` runs a plant of two halls, with real agents and workers. The others simulate the nodes.
    """
    seconds = duration_s("--duration", duration)
    if not 1 <= seconds <= 3600:
        raise BadInputError("--duration must be from 1s to 1h")
    if example is Example.live:
        _play_live(seconds, seed, http, json)
        return

    import asyncio

    from broker.config.units import format_duration
    from broker.planning.revenue_forecast import describe_region
    from broker.process.logs import configure_logs
    from loadgen.demo.replay import Demo, ReplayResult
    from loadgen.demo.views import summary_lines, view

    async def play() -> ReplayResult:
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


def _play_live(seconds: float, seed: int, http: str, json: bool) -> None:
    import asyncio

    from broker.process.logs import configure_logs
    from fogwire.transport.servers import split_address
    from loadgen.demo.live import LiveDemo
    from loadgen.demo.live_results import LiveResult
    from loadgen.demo.live_view import LiveView, summary_lines

    address, view = split_address(http, "--http"), LiveView()

    async def play() -> LiveResult:
        note("Starting the service with no fleet and no demand, and a fognode for each box.")
        with stop_on_signal() as stop:
            return await LiveDemo(seconds, seed, view.show, view.tell).run(stop, address)

    configure_logs("error")
    result = asyncio.run(play())
    if json:
        print_json(result)
    else:
        print("\n".join(summary_lines(result)))
