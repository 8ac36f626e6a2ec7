"""Showing the live demonstration: a row at a time, so that grants are seen to move."""

import sys

from loadgen.demo.live import WORK_MS, LiveResult, Row
from loadgen.demo.views import requests_line

_CELL = 14
_MOST_MARKS = 6


class LiveView:
    def __init__(self) -> None:
        self._mark = "■" if (sys.stderr.encoding or "").lower().startswith("utf") else "#"
        self._has_headings = False

    def show(self, row: Row) -> None:
        if not self._has_headings:
            self.tell(
                f"Under each node: its measured delay, and {self._mark} for each new grant.\n"
            )
            self._print("time", list(WORK_MS), "declined", "in time")
            self._has_headings = True
        cells = [self._cell(row, node) for node in WORK_MS]
        self._print(f"{row.elapsed_s:.1f}s", cells, row.declined or "", f"{row.kept}/{row.jobs}")

    def tell(self, event: str) -> None:
        print(f"{'    >> ' if self._has_headings else ''}{event}", file=sys.stderr)

    def _cell(self, row: Row, node: str) -> str:
        if node not in row.delays_ms:
            return ""
        grants = row.grants[node]
        marks = self._mark * grants if grants <= _MOST_MARKS else f"{self._mark} x{grants}"
        return (
            f"{row.delays_ms[node]:3.0f} ms {marks or ('cordon' if node in row.cordoned else '')}"
        )

    def _print(self, time: str, cells: list[str], declined: object, kept: str) -> None:
        nodes = "".join(cell.ljust(_CELL) for cell in cells)
        print(f"{time:>6} {nodes}{declined:>8}  {kept:>7}", file=sys.stderr)


def summary_lines(result: LiveResult) -> list[str]:
    span = f"{result.duration_s:.0f} s"
    lines = [requests_line(span, result.interrupted, result.granted, result.declined)]
    if result.degraded:
        lines.append(f"Holders told that their VMI had become too slow: {result.degraded:,}.")
    if result.median_start_ms is not None:
        lines.append(f"A worker took {result.median_start_ms:.0f} ms to start (the median).")
    if result.learnt_rate_per_s is not None:
        lines.append(f"The region has learnt a demand of {result.learnt_rate_per_s:.2g} a second.")
    share = "" if result.share_kept is None else f" ({result.share_kept:.1%})"
    lines.append(
        f"Deadlines kept, as the gateways timed them: {result.deadlines_kept:,} of "
        f"{result.jobs:,} jobs{share}."
    )
    return lines
