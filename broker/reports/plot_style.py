"""One look for every plot. Series differ in line and marker too, so colour is never needed."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from broker.errors import BadInputError
from broker.reports.files import writing

# Okabe and Ito's palette without its yellow, which is faint on white, and with a grey.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#777777")
RANK_COLOURS = "viridis"
"""The colour map for series that have an order."""

_LINES = ("-", "--", "-.", ":")
_MARKERS = "os^vDPX*"
_FORMATS = ("png", "svg", "pdf")
_STYLE: dict[Any, Any] = {
    "axes.axisbelow": True,
    "axes.grid": True,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": 11,
    "font.size": 10,
    "grid.color": "#E4E4E4",
    "legend.fontsize": 9,
    "legend.frameon": False,
    "lines.linewidth": 1.8,
    "lines.markersize": 4.5,
    # A name with a dollar sign in it is not a formula.
    "text.parse_math": False,
}


@contextmanager
def panels(
    rows: int = 1, columns: int = 1, *, size: tuple[float, float] = (5.2, 3.5)
) -> Iterator[tuple[Figure, list[Axes]]]:
    """A figure and its axes, row by row, each `size` inches. Draw inside the block."""
    with matplotlib.rc_context(_STYLE):
        figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
        axes = list(figure.subplots(rows, columns, squeeze=False).flat)
        for panel in axes:
            panel.set_prop_cycle(color=COLOURS, linestyle=_LINES * 2)
        yield figure, axes


def series(index: int, *, markers: bool = False) -> dict[str, Any]:
    """Keywords for `plot` that give the same series the same look in every panel."""
    return {
        "color": COLOURS[index % len(COLOURS)],
        "linestyle": _LINES[index % len(_LINES)],
        "marker": _MARKERS[index % len(_MARKERS)] if markers else None,
    }


def legend_below(figure: Figure, panel: Axes) -> None:
    """One legend for the whole figure, clear of the data."""
    handles, labels = panel.get_legend_handles_labels()
    across = min(len(labels), int(figure.get_figwidth() / 1.5))
    figure.legend(handles, labels, loc="outside lower center", ncols=across, handlelength=3)


def log_scale(panel: Axes, which: Literal["x", "y"]) -> None:
    """Call this after drawing. The ticks are plain numbers, with 2s and 5s where there is room."""
    panel.set(**{f"{which}scale": "log"})
    axis = panel.xaxis if which == "x" else panel.yaxis
    least, most = axis.get_view_interval()
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if most < 1000 * least else (1,)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter("")


def save_figure(figure: Figure, path: Path, *, dpi: int = 110) -> None:
    """Write PNG, SVG or PDF, as the name says."""
    kind = path.suffix.lower().removeprefix(".")
    if kind not in _FORMATS:
        raise BadInputError(f"{path}: a plot's name must end in .png, .svg or .pdf")
    with writing(path):
        figure.savefig(path, format=kind, dpi=dpi)
