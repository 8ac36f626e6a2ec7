"""A load test as an HTML page."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from broker.reports.html_page import Report
from broker.reports.plot_style import panels, series
from loadgen.load.ramp import Ramp
from loadgen.load.records import Floats
from loadgen.load.results import STEP_HEADINGS, ramp_lines, step_rows, summary_rows, verdict_lines
from loadgen.load.summary import LoadSummary, Run, histogram_us

_SLICES = 100
_LEAST_IN_A_SLICE = 20
_TIME = "Time into the run (s)"


def write_report(path: Path, run: Run, summary: LoadSummary, ramp: Ramp | None = None) -> None:
    report = Report(f"Load test of region {summary.region}")
    if ramp is not None:
        _add_ramp(report, ramp)
        report.heading(f"The step of {summary.rate_per_s:,.0f} requests a second")
    for line in verdict_lines(summary):
        report.paragraph(line[:1].upper() + line[1:] + ".")
    report.table(("Measure", "Result"), summary_rows(summary), left=2)
    if summary.sent:
        _add_plots(report, run, summary.currency)
    report.write(path)


def _add_ramp(report: Report, ramp: Ramp) -> None:
    report.paragraph(ramp_lines(ramp)[-1])
    report.table(STEP_HEADINGS, step_rows(ramp))
    steps = sorted(ramp.steps, key=lambda step: step.offered_per_s)
    rates = [step.offered_per_s for step in steps]
    with panels() as (figure, (panel,)):
        for index, name in enumerate(("p50", "p99")):
            latencies_ms = [getattr(step.summary.latency_ms, name) for step in steps]
            panel.plot(rates, latencies_ms, label=name, **series(index, markers=True))
        _label_latency(panel, "Latency by offered rate", "Requests a second")
        panel.legend()
        report.figure(figure, "Each point is one step of the ramp.")


def _add_plots(report: Report, run: Run, currency: str | None) -> None:
    scheduled_s, answered_s = run.joined("scheduled_at"), run.joined("answered_at")
    latencies_s = answered_s - scheduled_s
    slices = int(np.clip(len(scheduled_s) // _LEAST_IN_A_SLICE, 1, _SLICES))
    with panels(1, 2) as (figure, (over_time, by_percentile)):
        _plot_latency(over_time, scheduled_s, latencies_s, slices)
        _plot_percentiles(by_percentile, latencies_s)
        report.figure(figure, "Latency, from when each request was due to be sent.")
    lost = np.array([answer is None for outcome in run.outcomes for answer in outcome.answers])
    edges_s = np.linspace(0, max(run.duration_s, answered_s.max()), slices + 1)
    with panels(1, 2) as (figure, (rates, revenue)):
        for index, (name, times_s) in enumerate(
            (("sent", run.joined("sent_at")), ("answered", answered_s[~lost]))
        ):
            per_s = np.histogram(times_s, edges_s)[0] / np.diff(edges_s)
            rates.plot(edges_s[1:], per_s, label=name, **series(index, markers=slices < 20))
        rates.set(title="Traffic", xlabel=_TIME, ylabel="Requests a second", ylim=(0, None))
        rates.legend()
        _plot_revenue(revenue, run, edges_s[-1], currency)
        report.figure(figure, "Requests and answers, and what the leases granted so far came to.")


def _plot_latency(panel: Axes, scheduled_s: Floats, latencies_s: Floats, slices: int) -> None:
    order = np.argsort(scheduled_s)
    edges_s = np.linspace(0, scheduled_s.max(), slices + 1)
    parts = np.split(1000 * latencies_s[order], scheduled_s[order].searchsorted(edges_s[1:-1]))
    for index, (name, share) in enumerate((("p50", 0.5), ("p99", 0.99))):
        values_ms = [np.quantile(part, share) if len(part) else np.nan for part in parts]
        panel.plot(edges_s[1:], values_ms, label=name, **series(index, markers=True))
    _label_latency(panel, "Latency through the run", _TIME)
    panel.legend()


def _plot_percentiles(panel: Axes, latencies_s: Floats) -> None:
    histogram = histogram_us(latencies_s)
    most_nines = max(1, int(np.ceil(np.log10(len(latencies_s)))))
    nines = np.linspace(0.01, most_nines, 100)
    values_ms = [histogram.get_value_at_percentile(100 - 100 * 0.1**n) / 1000 for n in nines]
    panel.plot(nines, values_ms)
    ticks = range(most_nines + 1)
    panel.set_xticks(ticks, [f"{100 - 100 * 0.1**n:.8g}" for n in ticks])
    _label_latency(panel, "Latency by percentile", "Percentile")


def _plot_revenue(panel: Axes, run: Run, end_s: float, currency: str | None) -> None:
    leases = [
        lease for outcome in run.outcomes for lease in outcome.leases if lease.currency == currency
    ]
    edges_s = np.linspace(0, end_s, 500)
    heard_s = [lease.heard_at - run.start for lease in leases]
    earned = np.histogram(heard_s, edges_s, weights=[lease.seen_cost for lease in leases])[0]
    panel.plot(edges_s[1:], earned.cumsum())
    label = f"Revenue so far ({currency})" if currency else "Revenue so far"
    panel.set(title="Revenue", xlabel=_TIME, ylabel=label, ylim=(0, None))


def _label_latency(panel: Axes, title: str, xlabel: str) -> None:
    panel.set(title=title, xlabel=xlabel, ylabel="Latency (ms)", yscale="log")
    low, high = np.log10(panel.get_ylim())
    panel.set_ylim(10 ** np.floor(low), 10 ** np.ceil(high))
    panel.yaxis.set_major_formatter("{x:,g}")
    panel.yaxis.set_minor_formatter("")
