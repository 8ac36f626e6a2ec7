"""Showing the demonstration: redrawn in place on a terminal, and line by line elsewhere."""

import contextlib
import sys
from collections import Counter
from collections.abc import Callable, Iterator

from rich.console import Console
from rich.live import Live
from rich.text import Text

from fogwire.protocol.price_text import format_amount
from loadgen.demo.replay import Frame, ReplayResult

_LINES = 12
_CHART_WIDTH = 48
_ROW = "{:>6}  {:>8}  {:>8}  {:>9}  {:>8}  {:>8}"


@contextlib.contextmanager
def view(span_s: float) -> Iterator[Callable[[Frame], None]]:
    """A function that shows a frame, on standard error."""
    console = Console(stderr=True)
    if not sys.stderr.isatty() or console.is_dumb_terminal:
        yield _Lines(span_s).show
        return
    screen = _Screen(span_s, unicode=console.encoding.startswith("utf"))
    with Live(console=console, auto_refresh=False) as live:
        yield lambda frame: live.update(screen.draw(frame), refresh=True)


def requests_line(span: str, interrupted: bool, granted: int, declined: Counter[str]) -> str:
    reasons = ", ".join(f"{count:,} {reason}" for reason, count in declined.most_common())
    return (
        f"{'Stopped after' if interrupted else 'In'} {span}: {granted + declined.total():,} "
        f"requests, {granted:,} granted, {declined.total():,} declined"
        f"{f' ({reasons})' if reasons else ''}."
    )


def summary_lines(result: ReplayResult) -> list[str]:
    revenue = format_amount(result.revenue)
    expected = format_amount(result.expected_revenue, like=result.revenue or None)
    lines = [
        requests_line(_clock(result.span_s), result.interrupted, result.granted, result.declined),
        f"Revenue: {revenue} in this run, against {expected} expected on average.",
        f"Nodes were told of {result.assigned:,} grants, and the service counted a revenue of "
        f"{format_amount(result.service_revenue)}.",
        f"Deadlines missed: {result.deadline_misses:,}.",
    ]
    if result.deadline_misses:
        lines.append("The paper's deadlines are soft; `fogbroker demo factory` has hard ones.")
    return lines


class _Lines:
    def __init__(self, span_s: float) -> None:
        self._span_s = span_s
        self._shown = -1

    def show(self, frame: Frame) -> None:
        due = int(frame.elapsed_s / self._span_s * _LINES)
        if due <= self._shown:
            return
        if self._shown < 0:
            headings = ("time", "requests", "leased", "top price", "revenue", "expected")
            print(_ROW.format(*headings), file=sys.stderr)
        self._shown = due
        row = _ROW.format(
            _clock(frame.elapsed_s),
            frame.requests,
            _occupancy(frame),
            _price(frame),
            f"{frame.revenue:,.2f}",
            f"{frame.expected_revenue:,.2f}",
        )
        print(row, file=sys.stderr)


class _Screen:
    def __init__(self, span_s: float, *, unicode: bool) -> None:
        self._span_s = span_s
        self._free, self._leased = "□■" if unicode else ".#"
        self._levels = "▁▂▃▄▅▆▇█" if unicode else "_.-=+*#"
        self._prices: list[float] = []

    def draw(self, frame: Frame) -> Text:
        reached = max(1, round(frame.elapsed_s / self._span_s * _CHART_WIDTH))
        self._prices += [frame.top_price or 0.0] * (reached - len(self._prices))
        width = max(map(len, [*frame.leased, "top price"])) + 2
        text = Text(no_wrap=True, overflow="crop")
        text.append(f"\n{'time':<{width}}{_clock(frame.elapsed_s)} of {_clock(self._span_s)}\n")
        text.append(
            f"{'requests':<{width}}{frame.requests:,}, of which {frame.granted:,} granted\n"
        )
        text.append(f"{'leased':<{width}}{_occupancy(frame)} VMIs, each node's fastest first\n\n")
        for node, vmis in frame.leased.items():
            text.append(f"{node:<{width}}")
            for leased in vmis:
                text.append(*((self._leased, "cyan") if leased else (self._free, "dim")))
                text.append(" ")
            text.append("\n")
        step = (max(self._prices) or 1.0) / (len(self._levels) - 1)
        text.append(f"\n{'top price':<{width}}")
        text.append("".join(self._levels[round(price / step)] for price in self._prices), "yellow")
        text.append(f" {_price(frame)}\n{'revenue':<{width}}")
        text.append(f"{frame.revenue:,.2f}", "bold green")
        text.append(f"  (expected by now: {frame.expected_revenue:,.2f})\n\n")
        text.append("".join(f"{line}\n" for line in frame.latest), "dim")
        return text


def _clock(seconds: float) -> str:
    hours, minutes = divmod(int(seconds / 60 + 1e-6), 60)
    return f"{hours}h{minutes:02}m"


def _occupancy(frame: Frame) -> str:
    vmis = [leased for node in frame.leased.values() for leased in node]
    return f"{sum(vmis)}/{len(vmis)}"


def _price(frame: Frame) -> str:
    return "sold out" if frame.top_price is None else f"{frame.top_price:,.2f}"
