"""A small process that kills the workers when their agent is gone, however it went.

Its standard input is a pipe, which the kernel closes when the agent dies. A line `KEY GROUP` names
a worker's process group, and a line `KEY` withdraws it. It is run as a script, and imports nothing
of ours.
"""

import contextlib
import os
import signal
import sys
import time

_PATIENCE_S = 2.0


def signal_group(group: int, number: int) -> bool:
    """Say whether the group still had a process."""
    try:
        os.killpg(group, number)
    except (ProcessLookupError, PermissionError):
        return False
    return True


def _reap() -> None:
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    groups: dict[str, int] = {}
    with contextlib.suppress(OSError):
        for line in sys.stdin:
            key, *group = line.split()
            if group:
                groups[key] = int(group[0])
            else:
                groups.pop(key, None)
    # It holds the node's lock, so the next agent starts no worker until these have gone.
    left, give_up_at = list(groups.values()), time.monotonic() + _PATIENCE_S
    while left := [group for group in left if signal_group(group, signal.SIGKILL)]:
        if time.monotonic() > give_up_at:
            return
        time.sleep(0.01)


if __name__ == "__main__":
    _reap()
