"""A simulation's results in words and cells, for the terminal and for the page alike."""

from broker.config.units import format_duration
from broker.planning.outlook import describe_region
from loadgen.output.amounts import format_amount
from loadgen.simulation.scores import MEASURES
from loadgen.simulation.study import Study, Summary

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
    return [f"{summary.region}: {describe_region(study.region)}", f"{method}; seed {summary.seed}."]


def rows(summary: Summary) -> list[list[str]]:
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


def conclusions(summary: Summary) -> list[str]:
    lines = []
    if summary.expected_revenue is not None:
        estimated = ", by its own short simulation" * (summary.deadlines == "hard")
        expected = format_amount(summary.expected_revenue)
        lines.append(f"The policy (optimal) expects a revenue of {expected}{estimated}.")
    if summary.bound:
        share = summary.strategies["optimal"].revenue / summary.bound
        bound = format_amount(summary.bound)
        lines.append(f"The bound on expected revenue is {bound}; optimal earns {share:.1%} of it.")
    if prices := summary.posted_prices:
        lines.append(
            f"fixed_price charges {format_amount(prices['fixed_price'])} for a unit of quality, "
            f"and first_come {format_amount(prices['first_come'])} for any VMI."
        )
    if summary.declined:
        shares = (f"{n / summary.requests:.1%} {why}" for why, n in summary.declined.items())
        lines.append(f"Requests that optimal declined: {', '.join(shares)}.")
    lines.append("ideal knows the future and charges the whole QoE, which no live service can do.")
    return lines
