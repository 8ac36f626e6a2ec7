"""Keeping the machine out of the figures, as far as a Linux guest can."""

import contextlib
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

_SPIN = "import os\nparent = os.getppid()\nwhile os.getppid() == parent: sum(range(100_000))"


@contextlib.contextmanager
def core_apart() -> Iterator[int]:
    """Confine this process, and those that it starts, to all cores but one. Give that one.

    A virtual core that falls idle can take milliseconds to wake, so each is kept awake by a
    process that runs only when nothing else would.
    """
    cores = sorted(os.sched_getaffinity(0))
    with contextlib.ExitStack() as stack:
        for core in cores:
            spinner = stack.enter_context(subprocess.Popen([sys.executable, "-c", _SPIN]))
            stack.callback(spinner.kill)
            os.sched_setaffinity(spinner.pid, {core})
            os.sched_setscheduler(spinner.pid, os.SCHED_IDLE, os.sched_param(0))
        stack.callback(os.sched_setaffinity, 0, cores)
        os.sched_setaffinity(0, cores[:-1] or cores)
        yield cores[-1]


def stolen_and_total_ticks() -> tuple[int, int]:
    """The time that the host has given to other guests, beside all the time that has passed."""
    ticks = [int(field) for field in Path("/proc/stat").read_text().split()[1:9]]
    return ticks[7], sum(ticks)


def processor_s(pid: int) -> float:
    """What a process has used so far, in all its threads."""
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")
