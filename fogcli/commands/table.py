"""`fogbroker table`: the prices that a region would post."""

from pathlib import Path
from typing import Annotated

import typer

from fogcli.flags import options
from fogcli.printing.output import note, print_json

app = typer.Typer()

At = Annotated[
    str, typer.Option("--at", metavar="DURATION", help="How far into the window, as in 90m.")
]
Plot = Annotated[
    Path | None,
    typer.Option("--plot", metavar="FILE", help="Draw the table too, as PNG, SVG or PDF."),
]


@app.command()
def table(
    config: options.Config,
    at: At = "0s",
    plot: Plot = None,
    region: options.Region = None,
    json: options.Json = False,
) -> None:
    """Print the prices with every VMI free."""
    from msgspec.structs import replace

    from broker.config.reader import pick_region, read_config
    from broker.config.services import with_worths
    from broker.learning.learner import Learner
    from broker.planning.plans import build_plan
    from broker.planning.price_list import moment_in_window, price_list
    from broker.planning.revenue_forecast import why_no_plan
    from fogcli.printing.price_tables import print_price_list

    chosen = with_worths(pick_region(read_config(config), region), {})
    elapsed_s = moment_in_window(chosen, at)
    first = replace(chosen, demand=Learner(chosen).demand(chosen))
    plan = build_plan(first) if chosen.vmis else None
    listed = price_list(chosen, plan, elapsed_s)
    for line in plan.market.demand.notes if plan else (f"{why_no_plan(chosen)}, and so no prices",):
        note(f"note: {line}")
    if plan and chosen.demand.learn:
        note("note: these are its first prices, which move as it learns; see `fogbroker demand`")
    if plan and plot is not None:
        from fogsim.price_plot import draw_prices

        draw_prices(plan, listed, plot)
        note(f"Wrote {plot}")
    if json:
        print_json(listed)
    else:
        print_price_list(chosen, listed)
