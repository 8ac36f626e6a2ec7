"""The paper's figures, drawn again."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import matplotlib
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure

from broker.reports.html_page import Report
from broker.reports.plot_style import (
    RANK_COLOURS,
    legend_below,
    log_scale,
    panels,
    save_figure,
    series,
)
from fogsim.paper.experiments import (
    ETAS,
    FAMILIES,
    Barriers,
    Evaluation,
    cutoff_curves,
    paper_region,
    with_eta,
)
from fogsim.simulation import result_text
from fogsim.simulation.result_page import LABELS, running_figure
from fogsim.simulation.study import StudySummary

PAGE = "index.html"
_RANKS = 20
_TIME = "Time into the window (h)"


class Drawing(NamedTuple):
    name: str
    caption: str
    figure: Figure


class _Sweep(NamedTuple):
    name: str
    label: str
    summaries: Callable[[Evaluation], dict[float, StudySummary]]


_BY_RATE = _Sweep("rate", "Arrival rate (requests/h)", lambda evaluation: evaluation.by_rate)
_BY_MEAN = _Sweep("mean", "Mean urgency (1/ms)", lambda evaluation: evaluation.by_mean)


def write_figures(
    folder: Path, kind: str, evaluations: Sequence[Evaluation], barriers: Barriers
) -> list[Path]:
    """Write each figure as a file of this kind, and one page that has them all."""
    report, paths = Report("The paper's evaluation, run again"), []
    for evaluation in evaluations:
        report.heading(f"{evaluation.family.name.capitalize()} demand")
        report.paragraph(" ".join(result_text.introduction(evaluation.base)[1:]))
        report.table(result_text.HEADINGS, result_text.rows(evaluation.base.summary), left=1)
    report.heading("Figures")
    for name, caption, figure in _drawings(evaluations, barriers):
        paths.append(folder / f"{name}.{kind}")
        save_figure(figure, paths[-1])
        report.figure(figure, caption)
    report.write(folder / PAGE)
    return [folder / PAGE, *paths]


def _drawings(evaluations: Sequence[Evaluation], barriers: Barriers) -> Iterator[Drawing]:
    yield Drawing("one-vmi", "One VMI, 20 requests an hour for 10 hours.", _barriers(barriers))
    yield Drawing("cutoffs", f"The first {_RANKS} cutoffs through the window.", _cutoffs())
    yield Drawing(
        "eta",
        "The first cutoff for several values of η, as a response rate. Above, the urgency keeps "
        "its distribution, as in the paper. Below, the deadlines keep theirs.",
        _etas(),
    )
    for sweep in (_BY_RATE, _BY_MEAN):
        yield Drawing(
            f"policy-by-{sweep.name}",
            f"The policy's revenue and QoE in a window, by {sweep.name}, with 95% intervals.",
            _policy(evaluations, sweep),
        )
    for evaluation in evaluations:
        yield Drawing(
            f"through-window-{evaluation.family.name}",
            f"Grants and QoE through the window, with {evaluation.family.name} demand.",
            running_figure(evaluation.base, ("granted", "qoe")),
        )
    for sweep in (_BY_RATE, _BY_MEAN):
        yield Drawing(
            f"strategies-by-{sweep.name}",
            f"Each strategy's QoE in a window, by {sweep.name}.",
            _strategies(evaluations, sweep, per_request=False),
        )
    yield Drawing(
        "qoe-per-request",
        "QoE divided by the number of requests, granted or not.",
        _strategies(evaluations, _BY_RATE, per_request=True),
    )


def _barriers(barriers: Barriers) -> Figure:
    with panels(size=(6.0, 3.9)) as (figure, [panel]):
        best = f"best barrier: {barriers.best_barrier:.3f} earns {barriers.best_revenue:.3f}"
        panel.plot(barriers.barriers, barriers.revenues, label="fixed barrier", **series(0))
        panel.plot(barriers.best_barrier, barriers.best_revenue, "ko", label=best)
        moving = f"moving cutoff: {barriers.moving_revenue:.3f}"
        panel.axhline(barriers.moving_revenue, label=moving, **series(1))
        panel.set(xlabel="Barrier on urgency (1/ms)", ylabel="Expected revenue (money)")
        panel.set_ylim(0, 1.35 * barriers.moving_revenue)
        panel.legend(loc="upper right")
    return figure


def _cutoffs() -> Figure:
    shades = matplotlib.colormaps[RANK_COLOURS]
    colours = [shades(0.9 * rank / (_RANKS - 1)) for rank in range(_RANKS)]
    with panels(1, len(FAMILIES)) as (figure, axes):
        for panel, family in zip(axes, FAMILIES, strict=True):
            hours, cutoffs = cutoff_curves(paper_region(family), _RANKS)
            for curve, colour in zip(cutoffs.T, colours, strict=True):
                panel.plot(hours, curve, color=colour, linestyle="-", linewidth=1.2)
            panel.set(title=f"{family.name} demand", xlabel=_TIME, ylabel="Cutoff (1/ms)")
        scale = ScalarMappable(Normalize(0.5, _RANKS + 0.5), ListedColormap(colours))
        key = figure.colorbar(scale, ax=axes, label="Rank among the free VMIs", ticks=[1, 10, 20])
        key.ax.invert_yaxis()
    return figure


def _etas() -> Figure:
    cases = [(same, family) for same in (False, True) for family in FAMILIES]
    with panels(2, len(FAMILIES), size=(5.2, 3.1)) as (figure, axes):
        for panel, (same_deadlines, family) in zip(axes, cases, strict=True):
            for index, eta in enumerate(ETAS):
                region = with_eta(family, eta, same_deadlines=same_deadlines)
                hours, cutoffs = cutoff_curves(region, 1)
                panel.plot(hours, cutoffs[:, 0] ** eta, label=f"η = {eta:g}", **series(index))
            title = f"{family.name} {'response rate' if same_deadlines else 'urgency'}"
            panel.set(title=title, xlabel=_TIME, ylabel="First cutoff to the power η (1/ms)")
            if not same_deadlines:
                log_scale(panel, "y")
        legend_below(figure, axes[0])
    return figure


def _policy(evaluations: Sequence[Evaluation], sweep: _Sweep) -> Figure:
    with panels(1, len(evaluations), size=(5.2, 3.9)) as (figure, axes):
        for panel, evaluation in zip(axes, evaluations, strict=True):
            summaries = sweep.summaries(evaluation)
            scores = [summary.strategies["optimal"] for summary in summaries.values()]
            for index, (measure, label) in enumerate((("revenue", "revenue"), ("qoe", "QoE"))):
                means = [getattr(score, measure) for score in scores]
                errors = [getattr(s, f"{measure}_ci")[1] - getattr(s, measure) for s in scores]
                look = series(index, markers=True)
                panel.errorbar(list(summaries), means, errors, label=f"{label}, simulated", **look)
            theory = [summary.expected_revenue or 0.0 for summary in summaries.values()]
            panel.plot(list(summaries), theory, "k+", markersize=11, label="revenue, in theory")
            _label(panel, evaluation, sweep, "Revenue (money) and total QoE")
        legend_below(figure, axes[0])
    return figure


def _strategies(evaluations: Sequence[Evaluation], sweep: _Sweep, *, per_request: bool) -> Figure:
    with panels(1, len(evaluations), size=(5.2, 3.9)) as (figure, axes):
        for panel, evaluation in zip(axes, evaluations, strict=True):
            summaries = sweep.summaries(evaluation)
            for index, name in enumerate(evaluation.base.scores):
                qoes = [
                    summary.strategies[name].qoe / (summary.requests or 1 if per_request else 1)
                    for summary in summaries.values()
                ]
                panel.plot(list(summaries), qoes, label=name, **series(index, markers=True))
            _label(panel, evaluation, sweep, "QoE per request" if per_request else LABELS["qoe"])
            if sweep is _BY_RATE:
                log_scale(panel, "x")
        legend_below(figure, axes[0])
    return figure


def _label(panel: Axes, evaluation: Evaluation, sweep: _Sweep, ylabel: str) -> None:
    panel.set(title=f"{evaluation.family.name} demand", xlabel=sweep.label, ylabel=ylabel)
    panel.set_ylim(0, None)
