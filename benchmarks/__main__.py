"""`make bench`: the service against its targets. The exit status is 1 if one is missed.

`make bench ARGS="mqtt memory"` runs some of the parts.
"""

import os
import platform
import sys

from benchmarks.service import (
    billing,
    endurance,
    fleet,
    keep,
    light_install,
    mass_drain,
    monitoring,
    speed,
    takeover,
    transports,
    why,
)
from benchmarks.support import cpu_time, harness

PARTS = {
    part.__name__: part
    for part in (
        *(transports.mqtt, transports.kafka, speed.allocator, speed.command_line),
        *(endurance.overload, endurance.rebuild, endurance.memory, endurance.regions),
        takeover.takeover,
        *(keep.keep, mass_drain.mass_drain, monitoring.monitoring),
        *(fleet.joining, fleet.heartbeats, fleet.replanning),
        billing.billing,
        why.why,
        light_install.light_install,
    )
}

if __name__ == "__main__":
    chosen = sys.argv[1:] or list(PARTS)
    if unknown := [name for name in chosen if name not in PARTS]:
        sys.exit(f"there is no part {unknown[0]!r}; the parts are {', '.join(PARTS)}")
    print(f"Python {platform.python_version()} on {os.cpu_count()} {platform.machine()} cores")
    for name in chosen:
        print(name, flush=True)
        stolen_before, total_before = cpu_time.stolen_and_total_ticks()
        PARTS[name]()
        stolen, total = cpu_time.stolen_and_total_ticks()
        harness.report(
            "time taken by the host", f"{(stolen - stolen_before) / (total - total_before):.0%}"
        )
    sys.exit(f"Missed: {'; '.join(harness.missed)}" if harness.missed else 0)
