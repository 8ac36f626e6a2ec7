"""What the service's benchmarks share: their regions, their processes and their report."""

import contextlib
import random
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.support import echo
from fogwire.transport.servers import Server
from tests.release import released
from tests.servers.service import Service

REGION = "bench"
LAST_RELEASE = list(released.RELEASES)[-1]
IN_FLIGHT = 450
"""With many more unanswered, 100 VMIs could not take a quarter of the requests."""

REFERENCE_FLEET = Path(__file__).parents[2] / "loadgen" / "scenarios" / "reference-fleet.csv"

missed: list[str] = []


def report(figure: str, value: str, target: str = "", met: bool = True) -> None:
    verdict = f"{'met' if met else 'MISSED'}: {target}" if target else ""
    print(f"  {figure:<52}{value:>24}   {verdict}".rstrip(), flush=True)
    if not met:
        missed.append(figure)


def write_config(
    folder: Path,
    vmis: int = 100,
    regions: int = 1,
    policy: str = "steady",
    deadlines: str = "hard",
    load: float = 1.0,
    name: str = REGION,
) -> Path:
    """The reference fleet, or one drawn like it. `load` is the leases wanted for each VMI."""
    fleet = REFERENCE_FLEET
    if vmis != 100:
        dice, fleet = random.Random(0), folder / "fleet.csv"
        rows = (
            f"n{n // 100},v{n},{(0.1, 0.2, 0.4, 0.6, 0.8)[n // 100 % 5]},{dice.uniform(0.2, 1)}\n"
            for n in range(vmis)
        )
        fleet.write_text("node,vmi,rtt_ms,processing_ms\n" + "".join(rows))
    # Each region has a rate of its own, so that no two share their tables.
    text = "".join(
        f"""
        [regions.{name}{number or ""}]
        policy = "{policy}"
        deadlines = "{deadlines}"
        window = "1h"
        other_delay_ms = 0.1
        lease_ttl = "5m"
        fleet = '{fleet}'
        [regions.{name}{number or ""}.demand]
        rate = "{vmis * load + number}/h"
        mean_hold = "1h"
        distribution = {{ name = "expon" }}
        """
        for number in range(regions)
    )
    partial = folder / "partial.toml"
    partial.write_text(text)
    return partial.rename(folder / "fogbroker.toml")


@contextlib.contextmanager
def scratch() -> Iterator[Path]:
    """Under the working folder, since the usual one may be in memory, where a sync is free."""
    with tempfile.TemporaryDirectory(prefix=".bench-", dir=".") as folder:
        yield Path(folder).absolute()


def service_for(
    config: Path, server: Server, state: str | None = None, *, release: bool = False
) -> Service:
    """With `release`, it runs the code of `LAST_RELEASE`."""
    where: dict[str, Any] = {server.transport: str(server)}
    if release:
        command = released.fogbroker(released.RELEASES[LAST_RELEASE])
        return released.service(config, command=command, state=state, **where)
    return Service(config, state=state, **where)


@contextlib.contextmanager
def echo_on(server: Server) -> Iterator[subprocess.Popen[str]]:
    command = [sys.executable, "-m", echo.__name__, server.transport, str(server)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout is not None
            assert process.stdout.readline().strip() == echo.READY
            yield process
        finally:
            process.kill()


def resident_mb(service: Service) -> float:
    return service.metric("process_resident_memory_bytes") / 1e6
