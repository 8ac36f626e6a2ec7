"""How much of the processors a process has used, and how much the host has taken."""

import os
from pathlib import Path


def stolen_and_total_ticks() -> tuple[int, int]:
    """The time that the host has given to other guests, beside all the time that has passed."""
    ticks = [int(field) for field in Path("/proc/stat").read_text().split()[1:9]]
    return ticks[7], sum(ticks)


def processor_s(pid: int) -> float:
    """What a process has used so far, in all its threads."""
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")
