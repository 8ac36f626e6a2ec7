"""What `fogwire` by itself costs a gateway: disk, and the time and memory to a first lease."""

import os
import statistics
import subprocess
import sys
import time
from pathlib import Path

from benchmarks.support import harness
from tests.servers.machine import CHECKOUT, run
from tests.servers.mosquitto import Mosquitto
from tests.servers.service import Service, environment

_RUNS = 9
_GATEWAY = f"""
import sys
from fogwire import BlockingGateway
gateway = BlockingGateway(sys.argv[1], "{harness.REGION}", "robot")
with gateway, gateway.lease(0.1) as lease:
    print(lease.lease_id, flush=True)
    print(*(line.split()[1] for line in open("/proc/self/status") if "VmHWM" in line))
"""


def light_install() -> None:
    with harness.scratch() as folder, Mosquitto() as mosquitto:
        venv = folder / "venv"
        run(sys.executable, "-m", "venv", "--without-pip", venv)
        python = venv / "bin/python"
        run(sys.executable, "-m", "pip", "--python", python, "install", CHECKOUT / "fogwire")
        [packages] = venv.glob("lib/*/site-packages")
        size_mb = sum(file.stat().st_size for file in packages.rglob("*") if file.is_file()) / 1e6
        harness.report("installed, with dependencies", f"{size_mb:.1f} MB", "< 10", size_mb < 10)
        with Service(harness.write_config(folder, load=0.1, deadlines="soft"), mqtt=mosquitto.url):
            runs = [_first_lease(python, mosquitto.url) for _ in range(_RUNS)]
    seconds, memory_mb = map(statistics.median, zip(*runs, strict=True))
    harness.report("from starting Python to a lease", f"{seconds:.2f} s", "< 0.5", seconds < 0.5)
    harness.report("its memory at most", f"{memory_mb:.0f} MB", "< 40", memory_mb < 40)


def _first_lease(python: Path, url: str) -> tuple[float, float]:
    command = [os.fspath(python), "-I", "-c", _GATEWAY, url]
    began = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE, env=environment()) as gateway:
        assert gateway.stdout is not None
        assert gateway.stdout.readline(), "no lease was granted"
        seconds = time.perf_counter() - began
        return seconds, int(gateway.stdout.readline()) * 1024 / 1e6
