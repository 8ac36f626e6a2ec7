"""Load for the benchmarks. Every grant is released as soon as it is heard."""

import asyncio
import os
import random
import time
from bisect import bisect
from collections import Counter
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from itertools import accumulate, cycle

import msgspec
import uvloop

from benchmarks.support.driver_link import Send, gateway
from benchmarks.support.simulated_nodes import places
from fogwire.transport.servers import Server

ZONED = "zoned"
"""Requests to a region whose name begins so are spread over the zones and the services."""
_PATIENCE_S = 60


class _Answer(msgspec.Struct):
    type: str
    request_id: str = ""
    lease_id: str = ""
    reason: str = ""


_read_answer = msgspec.json.Decoder(_Answer).decode


def deadlines_ms(count: int = 10_007) -> list[float]:
    """Those of exponential urgency with mean 1."""
    dice = random.Random(0)
    return [round(1 / dice.expovariate(1), 4) for _ in range(count)]


@dataclass
class DriverRun:
    requests: int = 0
    sent: int = 0
    answered: int = 0
    outcomes: Counter[str] = field(default_factory=Counter)
    latencies_s: list[float] = field(default_factory=list)
    seconds: float = 0.0
    """From the first command to the last answer."""
    driver_cpu_s: float = 0.0

    @property
    def per_s(self) -> float:
        return self.answered / self.seconds

    @property
    def granted_share(self) -> float:
        return self.outcomes["granted"] / self.requests

    def latency_ms(self, quantile: float) -> float:
        ordered = sorted(self.latencies_s)
        return 1000 * ordered[min(int(quantile * len(ordered)), len(ordered) - 1)]


class _Driver:
    def __init__(self, region: str) -> None:
        self.run = DriverRun()
        self.send: Send = lambda _: None
        self.refill: Callable[[], int] = lambda: 0
        self._prefix = os.urandom(12).hex().encode()
        where = cycle(places() if region.startswith(ZONED) else [b""])
        self._deadlines = cycle([b"%r%b" % (ms, next(where)) for ms in deadlines_ms()])
        self._due: dict[str, float] = {}

    def requests(self, count: int, due: Callable[[int], float] | None = None) -> list[bytes]:
        """`due` gives the time from which the latency of the n-th request counts."""
        first = self.run.requests
        self.run.requests += count
        self.run.sent += count
        ids = [b"%b%08x" % (self._prefix, number) for number in range(first, first + count)]
        if due is not None:
            self._due.update({id_.decode(): due(first + n) for n, id_ in enumerate(ids)})
        return [b'{"request_id":"%b","deadline_ms":%b}' % (i, next(self._deadlines)) for i in ids]

    def hear(self, payloads: list[bytes]) -> None:
        run, now, out = self.run, time.perf_counter(), []
        for answer in map(_read_answer, payloads):
            run.outcomes[answer.reason or answer.type] += 1
            if (due := self._due.pop(answer.request_id, None)) is not None:
                run.latencies_s.append(now - due)
            if answer.type == "granted":
                out.append(b'{"type":"release","lease_id":"%b"}' % answer.lease_id.encode())
        run.answered += len(payloads)
        run.sent += len(out)
        if out := out + self.requests(max(self.refill(), 0)):
            self.send(out)

    async def finish(self) -> None:
        """Wait for every answer, or until none has come for a long while."""
        heard, heard_at = -1, 0.0
        while self.run.answered < self.run.sent:
            if self.run.answered > heard:
                heard, heard_at = self.run.answered, time.perf_counter()
            elif time.perf_counter() - heard_at > _PATIENCE_S:
                raise TimeoutError(f"{self.run.sent - self.run.answered:,} commands got no answer")
            await asyncio.sleep(0.002)


def _drive(server: Server, region: str, script: Callable[[_Driver], Awaitable[None]]) -> DriverRun:
    async def run() -> DriverRun:
        driver = _Driver(region)
        async with gateway(server, region, driver.hear) as driver.send:
            began, began_cpu = time.perf_counter(), time.process_time()
            await script(driver)
            await driver.finish()
            driver.run.seconds = time.perf_counter() - began
            driver.run.driver_cpu_s = time.process_time() - began_cpu
        return driver.run

    return uvloop.run(run())


def flat_out(
    server: Server, region: str, in_flight: int, seconds: float = 3600, commands: int = 10**9
) -> DriverRun:
    """Keep so many commands unanswered, until the time or the count is reached."""

    async def script(driver: _Driver) -> None:
        run, end = driver.run, time.perf_counter() + seconds
        driver.refill = lambda: (
            in_flight - (run.sent - run.answered)
            if run.sent < commands and time.perf_counter() < end
            else 0
        )
        driver.hear([])

    return _drive(server, region, script)


def at_rate(
    server: Server, region: str, per_s: float, seconds: float, until: Callable[[], bool] = bool
) -> DriverRun:
    """Send requests on a schedule, whatever comes back. Latency counts from the schedule."""

    async def script(driver: _Driver) -> None:
        began = time.perf_counter()
        while (elapsed_s := time.perf_counter() - began) < seconds and not until():
            if count := int(elapsed_s * per_s) + 1 - driver.run.requests:
                driver.send(driver.requests(count, lambda number: began + number / per_s))
            await asyncio.sleep(0.001)

    return _drive(server, region, script)


def at_random(server: Server, region: str, per_s: float, seconds: float, seed: int) -> DriverRun:
    """Poisson arrivals. Latency counts from when each was due."""
    dice = random.Random(seed)
    due_s = list(accumulate(dice.expovariate(per_s) for _ in range(int(per_s * seconds))))

    async def script(driver: _Driver) -> None:
        began = time.perf_counter()
        while (sent := driver.run.requests) < len(due_s):
            if count := bisect(due_s, time.perf_counter() - began) - sent:
                driver.send(driver.requests(count, lambda number: began + due_s[number]))
            await asyncio.sleep(0.001)

    return _drive(server, region, script)


def one_at_a_time(server: Server, region: str, count: int) -> DriverRun:
    async def script(driver: _Driver) -> None:
        for _ in range(count):
            driver.send(driver.requests(1, lambda _: time.perf_counter()))
            await driver.finish()

    return _drive(server, region, script)
