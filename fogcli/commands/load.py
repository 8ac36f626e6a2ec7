"""`fogbroker load`: traffic against a running service, timed and checked."""

import math
import sys
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Option

from broker.errors import BadInputError
from broker.sheets.format import SheetFormat
from fogcli.flags import options
from fogcli.flags.clients import (
    duration_s,
    is_number,
    log_to_stderr,
    parsed,
    stop_on_signal,
)
from fogcli.flags.traces import TraceFile, load_trace, with_trace_flags
from fogcli.printing.output import note, print_json, print_table
from fogwire.protocol.topics import check_name
from fogwire.transport.server_flags import addresses

if TYPE_CHECKING:
    from loadgen.load.records import RunProgress

app = typer.Typer()


class Nodes(StrEnum):
    watch = "watch"
    play = "play"
    ignore = "ignore"


def _duration(help: str) -> object:
    return Option(metavar="DURATION", help=help)


def _names(what: str) -> object:
    return Option(metavar="NAME", help=f"Repeat it to spread the requests over several {what}.")


@app.command()
@with_trace_flags
def load(
    config: options.Config,
    region: options.Region = None,
    mqtt: options.Mqtt = None,
    kafka: options.Kafka = None,
    topic_prefix: options.TopicPrefix = None,
    http: Annotated[
        str | None,
        Option(
            envvar="FOGBROKER_HTTP",
            metavar="HOST:PORT",
            help="The service's HTTP address, to check its revenue too.",
        ),
    ] = None,
    rate: Annotated[
        str | None,
        Option(
            metavar="RATE[,RATE...]",
            help="Such as 500/s. Several share the run equally.  [default: the region's demand]",
        ),
    ] = None,
    duration: Annotated[
        str | None, _duration("How long to send.  [default: 30s, a whole trace, or 5s a step]")
    ] = None,
    trace: TraceFile = None,
    speed: Annotated[
        float, Option(metavar="X", help="Play arrivals and holds this many times as fast.")
    ] = 1.0,
    hold: Annotated[str | None, _duration("The mean hold, in place of the region's.")] = None,
    zone: Annotated[list[str] | None, _names("zones")] = None,
    service: Annotated[list[str] | None, _names("services")] = None,
    seed: Annotated[int, Option(min=0, metavar="S", help="Seeds the traffic.")] = 0,
    gateways: Annotated[
        int, Option(min=1, max=10_000, metavar="N", help="How many gateways take turns.")
    ] = 20,
    processes: Annotated[
        int, Option(min=1, max=64, metavar="N", help="How many processes share the sending.")
    ] = 1,
    nodes: Annotated[
        Nodes, Option(help="Read the nodes' topics; also send their heartbeats; or do neither.")
    ] = Nodes.watch,
    settle: Annotated[
        str, _duration("How long to go on asking after the last request, and then releasing.")
    ] = "10s",
    max_p99: Annotated[str | None, _duration("Fail if the p99 is longer, such as 20ms.")] = None,
    max_gap: Annotated[str | None, _duration("Fail if no answer comes for longer.")] = None,
    max_lost: Annotated[
        int, Option(min=0, metavar="N", help="Fail if more requests are never answered.")
    ] = 0,
    min_revenue: Annotated[
        float | None, Option(min=0, metavar="AMOUNT", help="Fail if the run earns less.")
    ] = None,
    ramp: Annotated[
        bool, Option("--ramp", help="Find the highest rate that meets --max-p99, from --rate.")
    ] = False,
    max_rate: Annotated[
        str, Option(metavar="RATE", help="The highest rate that a ramp tries.")
    ] = "100000/s",
    answers: Annotated[
        Path | None, Option(metavar="FILE", help="Write each request's answer as CSV.")
    ] = None,
    report: Annotated[Path | None, Option(metavar="FILE", help="Write an HTML report.")] = None,
    json: options.Json = False,
    *,
    form: SheetFormat,
) -> None:
    """Send traffic to a service, and time and check its answers."""
    from broker.config.reader import config_files, pick_region, read_config
    from broker.reports.files import check_output

    rates_per_s = tuple(_rate("--rate", part) for part in rate.split(",")) if rate else ()
    most_per_s = _rate("--max-rate", max_rate)
    if not 1e-6 <= speed <= 1e9:
        raise BadInputError("--speed must be from 1e-06 to 1e+09")
    if min_revenue is not None and math.isnan(min_revenue):
        raise BadInputError("--min-revenue must be a number")
    if trace and rate:
        raise BadInputError("a trace has its own rate: leave out --rate, and use --speed")
    if (rate and not any(rates_per_s)) or not most_per_s:
        raise BadInputError("--rate and --max-rate must be over zero")
    if ramp and (not max_p99 or trace or len(rates_per_s) > 1 or speed != 1):
        raise BadInputError("--ramp needs --max-p99, and takes no trace, --speed or list of rates")
    if max_p99 and is_number(max_p99):
        raise BadInputError(f"--max-p99 needs a unit, as in {max_p99}ms")
    chosen = pick_region(read_config(config), region)
    check_output(answers, *config_files(config), trace)
    check_output(report, *config_files(config), trace, answers)

    from loadgen.load import results
    from loadgen.load.campaign import LoadFindings, run_once, run_ramp
    from loadgen.load.driver_groups import run_precisely
    from loadgen.load.metrics import metrics_url
    from loadgen.load.run import Target
    from loadgen.load.schedule import TrafficShape, make_schedule
    from loadgen.load.summary import Limits

    target = Target(
        region=chosen,
        addresses=addresses(mqtt, kafka),
        topic_prefix=topic_prefix,
        metrics_url=metrics_url(http) if http else None,
        gateways=gateways,
        processes=processes,
        settle_s=duration_s("--settle", settle),
        nodes=nodes.value,
    )
    limits = Limits(
        p99_s=duration_s("--max-p99", max_p99) if max_p99 else None,
        gap_s=duration_s("--max-gap", max_gap) if max_gap else None,
        lost=max_lost,
        revenue=min_revenue,
    )
    shape = TrafficShape(
        rates_per_s=rates_per_s,
        duration_s=duration_s("--duration", duration) if duration else None,
        trace=load_trace(trace, form) if trace else None,
        mean_hold_s=duration_s("--hold", hold) if hold else None,
        speed=speed,
        seed=seed,
        zones=tuple(check_name(name, "zone") for name in zone or ()),
        services=tuple(check_name(name, "service") for name in service or ()),
    )
    schedule = None if ramp else make_schedule(chosen, shape)
    if schedule is not None and not len(schedule):
        raise BadInputError("no request falls in the run: raise --rate, --speed or --duration")

    async def test() -> LoadFindings:
        with stop_on_signal("stopping: releasing every lease (a second Ctrl-C skips that)") as stop:
            if schedule is None:
                return await run_ramp(target, shape, most_per_s, limits, stop, _show, _say)
            return await run_once(target, schedule, limits, stop, _show)

    log_to_stderr()
    try:
        run, summary, climb = run_precisely(test())
    finally:
        _clear()
    summary.notes += shape.trace.assumptions if shape.trace else ()
    if json:
        print_json(climb or summary)
    elif climb:
        print_table(results.STEP_HEADINGS, results.step_rows(climb))
        print("\n".join(results.ramp_lines(climb)))
    else:
        for name, value in results.summary_rows(summary):
            print(f"{name:<13}{value}")
        print("\n".join(results.verdict_lines(summary)))
    if answers:
        results.write_answers(answers, run)
    if report:
        from loadgen.load.report import write_report

        write_report(report, run, summary, climb)
    if not (climb or summary).passed:
        raise typer.Exit(1)


def _rate(flag: str, text: str) -> float:
    """A bare number is a rate a second."""
    from broker.config.units import parse_rate

    return parsed(flag, f"{text}/s" if is_number(text) else text, parse_rate)


def _clear() -> None:
    if sys.stderr.isatty():
        print("\r\x1b[K", end="", file=sys.stderr, flush=True)


def _say(line: str) -> None:
    _clear()
    note(line)


def _show(elapsed_s: float, progress: "RunProgress") -> None:
    from loadgen.load.results import progress_line

    _clear()
    end = "\r" if sys.stderr.isatty() else "\n"
    print(progress_line(elapsed_s, progress), end=end, file=sys.stderr, flush=True)
