"""A month of a million leases is billed, while a service answers from the same journal."""

import asyncio
import json
import os
import random
import subprocess
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from benchmarks.support import driver
from benchmarks.support.filled_journals import journal_of, lease_of
from benchmarks.support.harness import REGION, report, scratch, service_for, write_config
from broker.allocator.records import Lease
from fogwire.transport.servers import MqttServer
from tests.servers.mosquitto import Mosquitto
from tests.servers.postgres import Postgres
from tests.servers.service import FOGBROKER, environment

LEASES_BY_MONTH = {1: 10_000, 2: 1_000_000, 3: 10_000, 4: 100_000, 5: 500_000}
RATE_PER_S = 200
_PAGE = 2_000


class Cost(NamedTuple):
    wall_s: float
    cpu_s: float
    resident_mb: float
    leases: int


def billing() -> None:
    with Postgres() as postgres, Mosquitto() as mosquitto, scratch() as folder:
        config, server = write_config(folder), MqttServer.from_url(mosquitto.url, {})
        for kind, state in (("SQLite", str(folder / "books.db")), ("PostgreSQL", postgres.url)):
            asyncio.run(_fill(state))
            with service_for(config, server, state), ThreadPoolExecutor(1) as pool:
                billed = pool.submit(_bill, state, 2)
                run = driver.at_rate(server, REGION, RATE_PER_S, 120, billed.done)
                cost = billed.result()
            met = cost.wall_s < 20 and cost.resident_mb < 250
            value = f"{cost.wall_s:.1f} s, {cost.resident_mb:.0f} MB"
            report(f"{kind}: a month of {cost.leases:,} leases", value, "20 s and 250 MB", met)
            value = f"{run.latency_ms(0.99):.0f} / {run.latency_ms(1):.0f} ms"
            report(f"{kind}: p99 / slowest answer meanwhile", value)
            for month in LEASES_BY_MONTH:
                cost = _bill(state, month)
                value = f"{cost.wall_s:.1f} s, {cost.cpu_s:.1f} s of CPU"
                report(f"{kind}, at rest: month {month}, {cost.leases:,} leases", value)


async def _fill(state: str) -> None:
    async with journal_of(state, _pages()):
        pass


def _pages() -> Iterator[list[Lease]]:
    dice, serial = random.Random(0), 1
    for month, count in LEASES_BY_MONTH.items():
        began, gap_s = datetime(2024, month, 1, tzinfo=UTC).timestamp(), 28 * 86_400 / count
        for first in range(0, count, _PAGE):
            page = []
            for number in range(first, first + _PAGE):
                granted_at = began + number * gap_s
                ended_at = granted_at + dice.uniform(0, gap_s)
                lease = lease_of(
                    serial,
                    gateway=f"gateway-{dice.randrange(1000)}",
                    price=dice.uniform(0.1, 5),
                    currency="EUR",
                    period_s=3600.0,
                    minimum_s=1.0,
                    granted_at=granted_at,
                    ended_at=ended_at,
                    billed_until=ended_at,
                    end_serial=serial + 1,
                )
                page.append(lease)
                serial += 2
            yield page


def _bill(state: str, month: int) -> Cost:
    command = [*FOGBROKER, "bill", "--state", state, "--month", f"2024-{month}", "--json"]
    began = time.monotonic()
    with subprocess.Popen(command, stdout=subprocess.PIPE, env=environment()) as process:
        assert process.stdout is not None
        # The kernel's own peak would begin at the size of this process, which forked it.
        with ThreadPoolExecutor(1) as pool:
            output, peak_kb = pool.submit(process.stdout.read), 0
            while not output.done():
                peak_kb = max(peak_kb, _peak_kb(process.pid))
                time.sleep(0.05)
        usage = os.wait4(process.pid, 0)[2]
    leases = sum(account["leases"] for account in json.loads(output.result())["accounts"])
    assert leases == LEASES_BY_MONTH[month]
    return Cost(time.monotonic() - began, usage.ru_utime + usage.ru_stime, peak_kb / 1000, leases)


def _peak_kb(pid: int) -> int:
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next((int(line.split()[1]) for line in lines if line.startswith("VmHWM")), 0)
