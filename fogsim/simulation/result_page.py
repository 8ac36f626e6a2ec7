"""A simulation's results as one HTML page."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from broker.config.units import SECONDS
from broker.reports.html_page import Report
from broker.reports.plot_style import COLOURS, legend_below, log_scale, panels, series
from fogsim.simulation import result_text
from fogsim.simulation.study import Study, StudySummary
from policy.strategies import DECLINED

LABELS = {"revenue": "Revenue (money)", "qoe": "Total QoE", "granted": "Grants (requests)"}
RULES = {
    "optimal": "The configured policy, decided by the service's own allocator.",
    "ideal": "Knows every request, and gives the best VMIs to the most urgent. Charges the QoE.",
    "pessimistic": "Admits as the policy does, and gives the best free VMI at the lowest cutoff.",
    "optimistic": "Admits as the policy does, and gives the worst free VMI at the lowest cutoff.",
    "greedy": "Gives half of the requests a random free VMI, at the least urgency in the demand.",
    "auction": "Sells the best free VMI once a period to the most urgent, at the second bid.",
    "fixed_price": "The best single price for a unit of quality; the fastest free VMI.",
    "first_come": "The best single price for any VMI; the fastest free VMI.",
    "fastest_free": "The fastest free VMI that fits the request, for the floor or for nothing.",
}
_MOST_POINTS = 4000


def write_page(study: Study, path: Path) -> None:
    summary = study.summary
    report = Report(f"What {summary.region} would earn")
    for line in result_text.introduction(study):
        report.paragraph(line)
    report.table(result_text.HEADINGS, result_text.rows(summary), left=1)
    for line in (*result_text.conclusions(summary), *(f"Note: {note}." for note in summary.notes)):
        report.paragraph(line)
    report.figure(totals_figure(summary), "Revenue and QoE of each strategy.")
    report.heading("Through a run")
    report.figure(running_figure(study, ("revenue", "granted")), "Running totals, as means.")
    report.figure(
        _decisions_figure(study),
        "The policy's decisions in the first run, with any warm-up. A long run is thinned.",
    )
    report.heading("The strategies")
    report.table(("strategy", "rule"), ((name, RULES[name]) for name in study.scores), left=2)
    report.write(path)


def totals_figure(summary: StudySummary) -> Figure:
    with panels(1, 2) as (figure, axes):
        for panel, measure in zip(axes, ("revenue", "qoe"), strict=True):
            for index, (name, score) in enumerate(summary.strategies.items()):
                mean, interval = getattr(score, measure), getattr(score, f"{measure}_ci")
                panel.barh(name, mean, color=COLOURS[index], xerr=interval and interval[1] - mean)
            panel.set(xlabel=LABELS[measure], xlim=(0, None))
            panel.invert_yaxis()
            panel.grid(False, axis="y")
        panel, bound = axes[bool(summary.qoe_bound)], summary.qoe_bound or summary.bound
        if bound:
            panel.axvline(bound, color="black", linestyle=":")
            panel.set_xlim(0, max(panel.get_xlim()[1], 1.05 * bound))
            top = panel.get_xaxis_transform()
            panel.text(bound, 1.01, "bound", ha="center", va="bottom", transform=top)
    return figure


def running_figure(study: Study, measures: tuple[str, ...]) -> Figure:
    unit_s, time_label = _time_axis(study.span.to_s - study.span.from_s)
    with panels(1, len(measures), size=(5.2, 3.9)) as (figure, axes):
        for panel, measure in zip(axes, measures, strict=True):
            for index, (name, tally) in enumerate(study.scores.items()):
                panel.plot(
                    study.span.steps_s / unit_s,
                    tally.running_total(measure),
                    label=name,
                    markevery=(2 * index, 20),
                    **series(index, markers=True),
                )
            panel.set(xlabel=time_label, ylabel=LABELS[measure])
        legend_below(figure, axes[0])
    return figure


def _decisions_figure(study: Study) -> Figure:
    requests, sales = study.first_run.requests, study.first_run.sales
    unit_s, time_label = _time_axis(study.span.to_s)
    times, deadlines_ms = requests.times_s / unit_s, requests.deadlines_ms
    dots: dict[str, Any] = series(0) | {"linestyle": "", "marker": "o", "markersize": 2.5}
    crosses: dict[str, Any] = series(1) | {"linestyle": "", "marker": "x", "markersize": 3.5}
    granted, declined = (
        rows[:: len(rows) // _MOST_POINTS + 1]
        for rows in (np.flatnonzero(sales.vmis != DECLINED), np.flatnonzero(sales.vmis == DECLINED))
    )
    with panels(1, 2, size=(5.2, 3.9)) as (figure, (asked, paid)):
        asked.plot(times[declined], deadlines_ms[declined], label="declined", **crosses)
        asked.plot(times[granted], deadlines_ms[granted], label="granted", **dots)
        asked.set(xlabel=time_label, ylabel="Deadline (ms)")
        if len(requests):
            log_scale(asked, "y")
        paid.plot(times[granted], sales.prices[granted], **dots)
        paid.set(xlabel=time_label, ylabel="Price of a grant (money)", ylim=(0, None))
        legend_below(figure, asked)
    return figure


def _time_axis(span_s: float) -> tuple[float, str]:
    unit = next((unit for unit in "dhm" if span_s >= 3 * SECONDS[unit]), "s")
    return SECONDS[unit], f"Time ({'min' if unit == 'm' else unit})"
