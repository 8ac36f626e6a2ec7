"""Progress on standard error: a bar on a terminal, and a line now and then elsewhere."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from fogcli.printing.output import note

_LINE_EVERY_S = 5.0


@contextmanager
def progress(doing: str) -> Iterator[Callable[[float], None]]:
    """Yield a function to call with the share of the work that is done."""
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=True) as bar:
            task = bar.add_task(doing, total=1.0)
            yield lambda share: bar.update(task, completed=share)
        return
    due = time.monotonic() + _LINE_EVERY_S

    def report(share: float) -> None:
        nonlocal due
        if time.monotonic() >= due:
            due = time.monotonic() + _LINE_EVERY_S
            note(f"{doing}: {share:.0%}")

    yield report
