"""A simulation's results in words and cells, for the terminal and for the page alike."""

from typing import Any

from broker.config.units import format_duration, format_rate
from broker.planning.revenue_forecast import describe_region
from fogsim.simulation.scores import MEASURES
from fogsim.simulation.study import Study, StudySummary
from fogwire.protocol.price_text import format_amount, format_money, price_unit

HEADINGS = ("strategy", "revenue", "QoE", "granted", "missed deadlines")


def introduction(study: Study) -> list[str]:
    summary = study.summary
    period = format_duration(summary.period_s)
    if summary.source == "trace":
        method = f"Totals for the trace's {summary.requests:,.0f} requests over {period}"
    else:
        period = f"a window of {period}" if summary.policy == "window" else "an hour"
        method = f"Means for {period} ({format_amount(summary.requests)} requests)"
        if summary.runs > 1:
            method += f" over {summary.runs:,} runs, with 95% confidence intervals"
    method += f"; seed {summary.seed}."
    if summary.currency:
        method += f" Revenue is in {summary.currency}."
    return [f"{summary.region}: {describe_region(study.region)}", method]


def rows(summary: StudySummary) -> list[list[str]]:
    columns = [list(summary.strategies)]
    for measure in MEASURES:
        means = [getattr(score, measure) for score in summary.strategies.values()]
        intervals = [getattr(score, f"{measure}_ci") for score in summary.strategies.values()]
        whole = summary.source == "trace" and measure in ("granted", "deadline_misses")
        like = 1000.0 if whole else max(means)
        halves = [format_amount((ci[1] - ci[0]) / 2, like=like) if ci else "" for ci in intervals]
        width = max(map(len, halves)) if like else 0
        columns.append(
            [
                format_amount(mean, like=like) + (f" +/- {half:>{width}}" if width else "")
                for mean, half in zip(means, halves, strict=True)
            ]
        )
    return [list(row) for row in zip(*columns, strict=True)]


def conclusions(summary: StudySummary) -> list[str]:
    lines = []
    if summary.expected_revenue is not None:
        estimated = ", by its own short simulation" * (
            summary.deadlines == "hard" and "ideal" in summary.strategies
        )
        expected = format_money(summary.expected_revenue, summary.currency)
        lines.append(f"The policy (optimal) expects a revenue of {expected}{estimated}.")
    lines += _bound(summary)
    if prices := summary.posted_prices:
        unit = price_unit(summary.currency, summary.price_period_s)
        lines.append(
            f"fixed_price charges {format_money(prices['fixed_price'], unit)} for a unit of "
            f"quality, and first_come {format_money(prices['first_come'], unit)} for any VMI."
        )
    if summary.declined:
        shares = (f"{n / summary.requests:.1%} {why}" for why, n in summary.declined.items())
        lines.append(f"Requests that optimal declined: {', '.join(shares)}.")
    if "ideal" in summary.strategies:
        lines.append(
            "ideal knows the future and charges the whole QoE, which no live service can do."
        )
    else:
        lines.append(
            "fastest_free gives the fastest free VMI that fits, for the floor or for nothing."
        )
    return [*lines, _learnt(summary.learnt)] if summary.learnt else lines


def _bound(summary: StudySummary) -> list[str]:
    optimal = summary.strategies["optimal"]
    if not summary.bound:
        return []
    if not summary.qoe_bound:
        return [
            f"The bound on any truthful policy's expected revenue is "
            f"{format_money(summary.bound, summary.currency)}; optimal earns "
            f"{optimal.revenue / summary.bound:.1%} of it."
        ]
    lines = [
        f"The bound on any policy's expected QoE is {format_amount(summary.qoe_bound)}; optimal "
        f"gives {optimal.qoe / summary.qoe_bound:.1%} of it."
    ]
    if summary.objective == "revenue":
        lines.append("It is no target for revenue: the best truthful policy can earn half as much.")
    return lines


def _learnt(learnt: dict[str, Any]) -> str:
    if learnt["rate_per_s"] is None:
        return "The trace was too short to learn from."
    count = len(learnt["deadlines_ms"])
    kind = "a curve of deadlines" if learnt["smooth"] else f"{count} class{'es' * (count > 1)}"
    for what in ("zone", "service"):
        if names := len(learnt[f"{what}s"]):
            kind += f", {names:,} {what}{'s' * (names > 1)}"
    return (
        f"optimal learnt as it went, in {learnt['plans']:,} plans. The last was for {kind}, "
        f"{format_rate(learnt['rate_per_s'])} and a mean hold of "
        f"{format_duration(learnt['mean_hold_s'])}."
    )
