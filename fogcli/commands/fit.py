"""`fogbroker fit`: the demand that describes a trace."""

from pathlib import Path
from typing import Annotated

import typer

from broker.errors import BadInputError
from broker.sheets.format import SheetFormat
from fogcli.flags import options
from fogcli.flags.traces import load_trace, with_trace_flags
from fogcli.printing.output import note, print_json

app = typer.Typer()


@app.command()
@with_trace_flags
def fit(
    trace: Annotated[Path, typer.Argument(metavar="TRACE", help="A CSV or JSON log of requests.")],
    region: Annotated[
        str, typer.Option(metavar="NAME", help="The region that the table is for.")
    ] = "plant",
    eta: Annotated[float, typer.Option(metavar="X", help="That region's QoE exponent.")] = 1.0,
    window: Annotated[
        str | None,
        typer.Option(metavar="D", help="The period of the rate.  [default: a day, or the trace]"),
    ] = None,
    slices: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, max=1440, help="How many rates.  [default: as needed]"),
    ] = None,
    json: options.Json = False,
    *,
    form: SheetFormat,
) -> None:
    """Print the demand table that describes a trace, ready to paste."""
    from broker.config.reader import MAX_ETA
    from broker.config.units import parse_duration
    from fogwire.protocol.topics import check_name

    check_name(region, "region")
    if not 1 <= eta <= MAX_ETA:
        raise BadInputError(f"--eta must be between 1 and {MAX_ETA}")
    window_s = None if window is None else parse_duration(window)
    if window_s is not None and window_s < 0.001:
        raise BadInputError("--window must be at least 1ms")
    requests = load_trace(trace, form)

    from fogsim.fitting.fit import fit_trace

    try:
        result = fit_trace(requests, region=region, eta=eta, window_s=window_s, slices=slices)
    except BadInputError as error:
        raise BadInputError(f"{trace}: {error}") from None
    for warning in result.warnings:
        note(f"warning: {warning}")
    if json:
        print_json(result)
    else:
        print(result.toml, end="")
