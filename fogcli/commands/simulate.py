"""`fogbroker simulate`: what a region would earn, beside other ways to run it."""

from pathlib import Path
from typing import Annotated

import typer

from broker.errors import BadInputError
from broker.sheets.format import SheetFormat
from fogcli.flags import options
from fogcli.flags.traces import TraceFile, load_trace, with_trace_flags
from fogcli.printing.output import note, print_json, print_table

app = typer.Typer()


@app.command()
@with_trace_flags
def simulate(
    config: options.Config,
    region: options.Region = None,
    runs: Annotated[
        int | None,
        typer.Option(
            metavar="N", min=1, max=1_000_000, help="How many runs.  [default: up to 200]"
        ),
    ] = None,
    duration: Annotated[
        str | None,
        typer.Option(metavar="D", help="The length of a run.  [default: a window, or 20 holds]"),
    ] = None,
    seed: Annotated[
        int, typer.Option(metavar="S", min=0, help="The same seed gives the same result.")
    ] = 0,
    decisions: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the first run's decisions as CSV.")
    ] = None,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write one HTML page with plots.")
    ] = None,
    json: options.Json = False,
    trace: TraceFile = None,
    *,
    form: SheetFormat,
) -> None:
    """Run the allocator in virtual time, beside other strategies."""
    from broker.config.reader import config_files, pick_region, read_config
    from broker.config.units import parse_duration
    from broker.reports.files import check_output
    from fogcli.printing.progress import progress
    from fogsim.simulation import result_text
    from fogsim.simulation.study import simulate_demand, simulate_trace
    from fogsim.simulation.virtual_time import write_decisions

    if trace and duration is not None:
        raise BadInputError("a trace is run whole, so --duration cannot go with --trace")
    if trace and runs not in (None, 1):
        note("note: a trace is run once, so --runs has no effect")
    duration_s = None if duration is None else parse_duration(duration)
    chosen = pick_region(read_config(config), region)
    check_output(decisions, trace, *config_files(config))
    check_output(report, trace, decisions, *config_files(config))
    requests = load_trace(trace, form) if trace else None
    with progress("simulating") as advance:
        if requests:
            study = simulate_trace(chosen, requests, seed=seed, progress=advance)
        else:
            study = simulate_demand(
                chosen, runs=runs, seed=seed, duration_s=duration_s, progress=advance
            )
    assumptions = requests.assumptions if requests else ()
    for line in study.summary.notes:
        if line not in assumptions:
            note(f"note: {line}")
    if decisions:
        write_decisions(decisions, chosen, study.first_run)
    if report:
        from fogsim.simulation.result_page import write_page

        write_page(study, report)
    if json:
        print_json(study.summary)
        return
    print(
        *result_text.introduction(study), *(f"Note: {line}." for line in assumptions), "", sep="\n"
    )
    print_table(result_text.HEADINGS, result_text.rows(study.summary), left=1)
    print("", *result_text.conclusions(study.summary), sep="\n")
