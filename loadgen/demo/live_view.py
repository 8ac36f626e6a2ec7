"""Showing the live demonstration: a row at a time, so that grants are seen to move."""

import sys

from loadgen.demo.live_plant import BOXES
from loadgen.demo.live_results import LiveResult, Row
from loadgen.demo.views import requests_line

_CELL = 16
"""Three of them, with the other columns, fill a terminal of 80."""
_KEY = """Under each box: its measured delay in ms from hall-a/hall-b, and each new grant.
a, b: control for that hall. A, B: vision, which only gpu-box runs.
"""


class LiveView:
    def __init__(self) -> None:
        self._has_headings = False

    def show(self, row: Row) -> None:
        if not self._has_headings:
            self.tell(_KEY)
            self._print("time", list(BOXES), "declined", "in time", "robot")
            self._has_headings = True
        cells = [_cell(row, node) for node in BOXES]
        counts = str(row.declined or ""), f"{row.kept}/{row.jobs}"
        self._print(f"{row.elapsed_s:.1f}s", cells, *counts, row.robot_node or "none")

    def tell(self, event: str) -> None:
        print(f"{'    >> ' if self._has_headings else ''}{event}", file=sys.stderr)

    def _print(self, time: str, cells: list[str], declined: str, kept: str, robot: str) -> None:
        nodes = "".join(cell.ljust(_CELL) for cell in cells)
        print(f"{time:>6} {nodes}{declined:>8} {kept:>7}  {robot}", file=sys.stderr)


def _cell(row: Row, node: str) -> str:
    delays = "/".join(f"{ms:.0f}" for ms in row.delays_ms.get(node, ())).ljust(7)
    marks = "".join(
        sorted(
            hall[-1].upper() if service == "vision" else hall[-1]
            for granted_on, hall, service in row.grants
            if granted_on == node
        )
    )
    if len(delays) + len(marks) > _CELL - 2:
        marks = f"{''.join(dict.fromkeys(marks))} x{len(marks)}"
    return f"{delays} {marks or ('drained' if node in row.cordoned else '')}"


def summary_lines(result: LiveResult) -> list[str]:
    span = f"{result.duration_s:.0f} s"
    lines = [requests_line(span, result.interrupted, result.granted, result.declined)]
    for hall, services in result.grants_by_hall.items():
        for service, nodes in services.items():
            if where := ", ".join(f"{count:,} on {node}" for node, count in nodes.most_common()):
                lines.append(f"  {service} from {hall}: {where}")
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
    if (robot := result.robot).jobs:
        lines.append(
            f"The robot lost {robot.jobs_lost:,} of {robot.jobs:,} jobs, and at most waited "
            f"{robot.longest_wait_ms:.0f} ms for a lease: {', then '.join(robot.nodes)}."
        )
    return lines
