"""`fogbroker init`: a configuration to start from."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

app = typer.Typer()

Example = StrEnum("Example", ["factory", "paper"])

_OBJECTIVES = """
Choose its objective, near the top of the file:
  objective = "revenue"  as written, if you sell to others. To keep prices up, it declines
                         patient requests even while VMIs stand idle.
  objective = "qoe"      if the devices are your own. It declines a request only to keep
                         room for a more urgent one.
"""


@app.command()
def init(
    file: Annotated[Path, typer.Argument(metavar="[FILE]", help="The file to write.")] = Path(
        "fogbroker.toml"
    ),
    example: Annotated[
        Example,
        typer.Option(help="A small factory, or the paper's experiment with its fleet file."),
    ] = Example.factory,
    force: Annotated[bool, typer.Option("--force", help="Replace files that exist.")] = False,
) -> None:
    """Write a commented configuration."""
    import shlex

    from loadgen.scenarios import write_example

    for path in write_example(example, file, replace=force, learn=True):
        print(f"Wrote {path}")
    if example == Example.factory:
        print(_OBJECTIVES)
    print(f"Next: fogbroker check {shlex.quote(str(file))}")
