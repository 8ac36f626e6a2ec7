"""`fogbroker table`: the cutoffs and prices that a region would post."""

from pathlib import Path
from typing import Annotated

import typer

from fogcli.flags import options
from fogcli.printing.output import note, print_json, print_table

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
    """Print the cutoffs and prices with every VMI free."""
    from msgspec.structs import replace

    from broker.config.reader import pick_region, read_config
    from broker.config.units import format_duration
    from broker.learning.learner import Learner
    from broker.planning.plans import build_plan
    from broker.planning.price_list import moment_in_window, price_list
    from broker.planning.revenue_forecast import NO_VMIS, describe_region
    from fogwire.protocol.price_text import format_amount, format_money, price_unit

    chosen = pick_region(read_config(config), region)
    elapsed_s = moment_in_window(chosen, at)
    first = replace(chosen, demand=Learner(chosen).demand(chosen))
    plan = build_plan(first) if chosen.vmis else None
    listed = price_list(chosen, plan, elapsed_s)
    for line in plan.market.demand.notes if plan else (f"{NO_VMIS}, and so no prices",):
        note(f"note: {line}")
    if plan and chosen.demand.learn:
        note("note: these are its first prices, which move as it learns; see `fogbroker demand`")
    if plan and plot is not None:
        from fogsim.price_plot import draw_menu

        draw_menu(plan, elapsed_s, plot, title=chosen.name)
        note(f"Wrote {plot}")
    if json:
        print_json(listed)
        return
    print(f"{chosen.name}: {describe_region(chosen)}")
    if plan is None:
        return
    when = (
        f", {format_duration(elapsed_s)} into the window" if chosen.window_s and elapsed_s else ""
    )
    period = "the rest of the window" if chosen.policy == "window" else "an hour"
    about = "about " if chosen.deadlines == "hard" else ""
    if listed.expected_revenue is not None:
        revenue = format_money(listed.expected_revenue, listed.currency)
        print(f"With every VMI free{when}, it expects {about}{revenue} in {period}.")
    if listed.currency:
        print(f"Prices are in {price_unit(listed.currency, listed.price_period_s)}.")
    print()
    print_table(
        ("rank", "node", "vmi", "delay_ms", "cutoff", "max_deadline_ms", "price"),
        (
            (
                str(row.rank),
                row.node,
                row.vmi,
                *map(format_amount, (row.delay_ms, row.cutoff, row.max_deadline_ms, row.price)),
            )
            for row in listed.rows
        ),
        left=3,
    )
    enough = ", if that VMI is fast enough" if chosen.deadlines == "hard" else ""
    print(f"\nA request gets the first VMI whose max_deadline_ms it is within{enough}.")
