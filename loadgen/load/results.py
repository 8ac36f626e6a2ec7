"""A run's results as text, and as a table of every answer."""

import csv
from pathlib import Path

import numpy as np

from broker.config.units import format_duration
from broker.reports.files import writing
from fogwire.protocol.price_text import format_money, price_unit
from loadgen.load.ramp import Ramp
from loadgen.load.records import ERROR, Answer, Held, RunProgress
from loadgen.load.summary import LoadSummary, Percentiles, Run

STEP_HEADINGS = ("offered/s", "sent", "lost", "p50 ms", "p99 ms", "send lag p99 ms", "result")
_ANSWER_COLUMNS = ("gateway", "request_id", "type", "reason", "lease_id", "node", "vmi", "price")
_LIMITS = {
    "service": "",
    "generator": " The generator fell behind above it, so the service may carry more.",
    "max_rate": " That is --max-rate, so the service may carry more.",
    "fault": " The ramp ended at a wrong answer.",
    "interrupt": " The ramp was interrupted.",
}


def progress_line(elapsed_s: float, progress: RunProgress) -> str:
    latencies_s = progress.latencies_s
    p99 = f"{1000 * np.quantile(latencies_s, 0.99):,.1f} ms" if latencies_s else "-"
    revenue = format_money(progress.revenue, next(iter(progress.currencies), None))
    return (
        f"{elapsed_s:4.0f}s  sent {progress.sent:,}  waiting {progress.sent - progress.answered:,}"
        f"  held {progress.held:,}  revenue {revenue}  p99 {p99}"
    )


def summary_rows(summary: LoadSummary) -> list[tuple[str, str]]:
    reasons = ", ".join(f"{count:,} {reason}" for reason, count in summary.reasons.items())
    revenue = format_money(summary.revenue, summary.currency)
    if summary.price_period_s is not None:
        revenue += f", at prices in {price_unit(summary.currency, summary.price_period_s)}"
    if summary.service_revenue is not None:
        revenue += (
            f" (the service counted {format_money(summary.service_revenue, summary.currency)})"
        )
    unheard = summary.unheard_by_node
    pace = f"{format_duration(summary.duration_s)} ({summary.rate_per_s:,.1f}/s)"
    return [
        ("sent", f"{summary.sent:,} in {pace}"),
        ("granted", f"{summary.granted:,} ({summary.revoked:,} revoked later)"),
        ("declined", f"{summary.declined:,} ({reasons})" if reasons else "0"),
        ("lost", f"{summary.lost:,}"),
        ("revenue", revenue),
        ("latency", _spread(summary.latency_ms)),
        ("send lag", _spread(summary.send_lag_ms)),
        ("longest gap", f"{1000 * summary.longest_gap_s:,.1f} ms with no answer"),
        (
            "repeats",
            f"{summary.retries:,} retries, {summary.repeated:,} repeated answers, "
            f"{summary.overloaded:,} overloaded, {summary.reconnects:,} reconnects",
        ),
        (
            "faults",
            f"{summary.contradictions:,} contradictions, {summary.leased_twice:,} leased twice, "
            + ("nodes not watched" if unheard is None else f"{unheard:,} unheard by nodes")
            + f", {summary.left_behind:,} left behind",
        ),
    ]


def verdict_lines(summary: LoadSummary) -> list[str]:
    return [
        *(f"note: {note}" for note in summary.notes),
        *(f"failed: {failure}" for failure in summary.failures),
        *(["passed"] if summary.passed else []),
    ]


def step_rows(ramp: Ramp) -> list[tuple[str, ...]]:
    return [
        (
            f"{step.offered_per_s:,g}",
            f"{step.summary.sent:,}",
            f"{step.summary.lost:,}",
            f"{step.summary.latency_ms.p50:,.2f}",
            f"{step.summary.latency_ms.p99:,.2f}",
            f"{step.summary.send_lag_ms.p99:,.2f}",
            "passed" if step.summary.passed else "failed",
        )
        for step in ramp.steps
    ]


def ramp_lines(ramp: Ramp) -> list[str]:
    last = verdict_lines(ramp.steps[-1].summary) if not ramp.passed else []
    if ramp.highest_rate_per_s is None:
        return [*last, "No rate passed."]
    found = f"The highest rate that passed is {ramp.highest_rate_per_s:,g}/s."
    return [*last, found + _LIMITS[ramp.limited_by]]


def write_answers(path: Path, run: Run) -> None:
    """A row for each request, driver by driver."""
    with writing(path), path.open("w", newline="", encoding="utf-8") as file:
        table = csv.writer(file, lineterminator="\n")
        table.writerow(_ANSWER_COLUMNS)
        for outcome in run.outcomes:
            table.writerows(
                (outcome.gateway_of(request), request, *_cells(answer))
                for request, answer in enumerate(outcome.answers)
            )


def _cells(answer: Answer) -> tuple[object, ...]:
    if isinstance(answer, Held):
        price = answer.price and np.format_float_positional(answer.price, trim="0")
        return "granted", answer.ending, answer.lease_id, answer.node, answer.vmi, price
    kind = "lost" if answer is None else "error" if answer.startswith(ERROR) else "declined"
    return kind, answer and answer.removeprefix(ERROR), None, None, None, None


def _spread(times_ms: Percentiles) -> str:
    return (
        f"p50 {times_ms.p50:,.2f}  p99 {times_ms.p99:,.2f}  p99.9 {times_ms.p999:,.2f}  "
        f"max {times_ms.max:,.2f} ms"
    )
