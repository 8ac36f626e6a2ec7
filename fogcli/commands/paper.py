"""`fogbroker paper`: the paper's evaluation, run and drawn again."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from broker.errors import BadInputError
from fogcli.flags import options
from fogcli.printing.output import note, print_json, print_table

app = typer.Typer()

ImageFormat = StrEnum("ImageFormat", ["png", "svg", "pdf"])


@app.command()
def paper(
    folder: Annotated[
        Path, typer.Argument(metavar="[FOLDER]", help="Where the figures and their page go.")
    ] = Path("paper-figures"),
    runs: Annotated[
        int, typer.Option(metavar="N", min=2, max=100_000, help="Windows at the paper's rate.")
    ] = 150,
    seed: Annotated[
        int, typer.Option(metavar="S", min=0, help="The same seed gives the same result.")
    ] = 0,
    kind: Annotated[
        ImageFormat, typer.Option("--format", help="The figures' format.")
    ] = ImageFormat.png,
    force: Annotated[
        bool, typer.Option("--force", help="Write into a folder that is not empty.")
    ] = False,
    json: options.Json = False,
) -> None:
    """Redraw the paper's whole evaluation."""
    from broker.reports.files import check_output, writing
    from fogcli.printing.progress import progress
    from fogsim.paper.experiments import evaluate, one_vmi
    from fogsim.paper.figures import PAGE, write_figures
    from fogsim.simulation import result_text

    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        if not force and any(folder.iterdir()):
            raise BadInputError(f"{folder} is not empty; --force replaces the figures in it")
    check_output(folder / PAGE)
    with progress("simulating") as advance:
        evaluations = evaluate(runs, seed, advance)
    note("drawing")
    barriers = one_vmi()
    page, *figures = write_figures(folder, kind, evaluations, barriers)
    if json:
        one = ("best_barrier", "best_revenue", "moving_revenue")
        demands = {
            each.family.name: {"by_rate_per_h": each.by_rate, "by_mean": each.by_mean}
            for each in evaluations
        }
        files = [str(path) for path in (page, *figures)]
        print_json({"one_vmi": {k: getattr(barriers, k) for k in one}, **demands, "files": files})
        return
    for each in evaluations:
        print(f"{each.family.name.capitalize()} demand. {result_text.introduction(each.base)[1]}\n")
        print_table(result_text.HEADINGS, result_text.rows(each.base.summary), left=1)
        print()
    print(f"Wrote {len(figures)} figures to {folder}, and {page} with all of them.")
