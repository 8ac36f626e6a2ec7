"""How long `fogbroker simulate` and `fit` take, and how much memory, against their targets.

Run it as `python -m benchmarks.policy.simulation [CASE ...]`. The targets are held against CPU
time, which is the wall time of an idle machine: the commands use one core.
"""

import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

ROWS = 1_000_000
SCENARIOS = Path(__file__).parents[2] / "loadgen" / "scenarios"
BUSY = f"""
# The paper's fleet under hard deadlines, offered three times the load that it can hold.
[regions.busy]
policy = "steady"
other_delay_ms = 0.1
fleet = '{SCENARIOS / "reference-fleet.csv"}'
demand = {{ rate = "1000/s", mean_hold = "300ms", distribution = {{ name = "expon" }} }}
"""


class Case(NamedTuple):
    arguments: str
    most_s: float
    most_mb: float = 500


CASES = {
    "paper-1000-runs": Case("simulate {paper} --runs 1000", 30),
    "paper-million-rows": Case("simulate {paper} --trace {trace} --decisions {out}", 120),
    "factory-million-rows": Case("simulate {factory} --trace {trace} --decisions {out}", 120),
    "busy-million-rows": Case("simulate {busy} --trace {trace} --decisions {out}", 120),
    "fit-million-rows": Case("fit {trace}", 120),
}


def write_trace(path: Path, config: Path) -> None:
    """A million requests from the region's own demand, with timestamps."""
    from broker.config.reader import pick_region, read_config
    from loadgen.traffic.traffic import poisson_traffic

    region = pick_region(read_config(config), None)
    traffic = poisson_traffic(region, 1.01 * ROWS / region.demand.rates_per_s[0], seed=0)
    columns = (traffic.times_s, traffic.deadlines_ms, traffic.holds_s)
    start = datetime(2026, 1, 1, tzinfo=UTC).timestamp()
    with path.open("w") as file:
        print("time,deadline_ms,hold_s", file=file)
        for time_s, deadline_ms, hold_s in zip(*(c[:ROWS].data for c in columns), strict=True):
            stamp = datetime.fromtimestamp(start + time_s, UTC).isoformat()
            print(f"{stamp},{deadline_ms:.6g},{hold_s:.3f}", file=file)


def measure(command: list[str]) -> tuple[float, float, float]:
    """CPU seconds, wall seconds and peak megabytes."""
    began = time.monotonic()
    environment = {**os.environ, "OMP_NUM_THREADS": "1"}
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, env=environment) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{' '.join(command)} failed")
    peak_bytes = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return usage.ru_utime + usage.ru_stime, time.monotonic() - began, peak_bytes / 1e6


def main(names: list[str]) -> int:
    if unknown := set(names) - CASES.keys():
        sys.exit(f"no case {unknown.pop()!r}; there are {', '.join(CASES)}")
    missed = False
    for name in names or CASES:
        case = CASES[name]
        with tempfile.TemporaryDirectory() as folder:
            paths = {scenario: SCENARIOS / f"{scenario}.toml" for scenario in ("paper", "factory")}
            paths |= {"trace": Path(folder, "trace.csv"), "out": Path(folder, "decisions.csv")}
            paths["busy"] = Path(folder, "busy.toml")
            paths["busy"].write_text(BUSY)
            if "{trace}" in case.arguments:
                # In another process: a child's peak memory starts from its parent's.
                config = paths.get(name.partition("-")[0], paths["paper"])
                with ProcessPoolExecutor(1) as pool:
                    pool.submit(write_trace, paths["trace"], config).result()
            words = [word.format(**paths) for word in case.arguments.split()]
            cpu_s, wall_s, peak_mb = measure([sys.executable, "-m", "fogcli", *words])
        met = cpu_s < case.most_s and peak_mb < case.most_mb
        missed |= not met
        print(
            f"{name}: {cpu_s:.1f} s of CPU ({wall_s:.1f} s in all), {peak_mb:.0f} MB; "
            f"{'meets' if met else 'MISSES'} {case.most_s:g} s and {case.most_mb:g} MB",
            flush=True,
        )
    return int(missed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
