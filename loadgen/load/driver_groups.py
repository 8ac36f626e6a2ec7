"""The drivers of a run, in this process or in several others."""

import asyncio
import contextlib
import gc
import logging
import multiprocessing
import selectors
import signal
import time
from collections.abc import Coroutine, Sequence
from multiprocessing.connection import Connection
from typing import Any, Protocol, Self, TypeVar

from broker.errors import RunFailedError
from fogwire.errors import LinkError, SettingsError
from loadgen.load.driver import Driver
from loadgen.load.records import Job, Outcome, RunProgress

_POLL_S = 0.05
_REPORT_S = 0.25
_EXIT_S = 60.0

_Result = TypeVar("_Result")


def run_precisely(work: Coroutine[Any, Any, _Result]) -> _Result:
    """Run on a loop whose timers are not rounded up to a millisecond, as epoll's are."""
    # A full collection of all that is imported would count as tens of milliseconds of latency.
    gc.freeze()
    selector = selectors.SelectSelector()
    with asyncio.Runner(loop_factory=lambda: asyncio.SelectorEventLoop(selector)) as runner:
        return runner.run(work)


class DriverGroup(Protocol):
    """Entering connects its drivers."""

    async def __aenter__(self) -> Self: ...
    async def __aexit__(self, *_: object) -> None: ...
    async def run(self, start: float) -> list[Outcome]: ...
    def progress(self) -> RunProgress: ...
    def stop(self) -> None: ...


class LocalGroup:
    def __init__(self, jobs: Sequence[Job]) -> None:
        self._drivers = [Driver(job) for job in jobs]
        self._connections = contextlib.AsyncExitStack()

    async def __aenter__(self) -> Self:
        async with contextlib.AsyncExitStack() as connections:
            for driver in self._drivers:
                await connections.enter_async_context(driver)
            self._connections = connections.pop_all()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._connections.aclose()

    async def run(self, start: float) -> list[Outcome]:
        return list(await asyncio.gather(*(driver.run(start) for driver in self._drivers)))

    def progress(self) -> RunProgress:
        return sum((driver.progress() for driver in self._drivers), RunProgress())

    def stop(self) -> None:
        for driver in self._drivers:
            driver.stop()


class RemoteGroup:
    """A `LocalGroup` in a process of its own, which starts as this is made.

    All processes share `time.monotonic`. When the pipe closes, the process cleans up and ends.
    """

    def __init__(self, jobs: Sequence[Job]) -> None:
        context = multiprocessing.get_context("spawn")
        self._jobs = jobs
        self._progress = RunProgress()
        self._pipe, theirs = context.Pipe()
        self._process = context.Process(target=_work, args=(theirs,), daemon=True)
        # A terminal sends Ctrl-C to every process. The child inherits this, and waits to be told.
        handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
        try:
            self._process.start()
        finally:
            signal.signal(signal.SIGINT, handler)
            theirs.close()

    async def __aenter__(self) -> Self:
        self._tell(self._jobs)
        await self._receive()
        return self

    async def __aexit__(self, *_: object) -> None:
        self._pipe.close()
        deadline = time.monotonic() + _EXIT_S
        while self._process.is_alive() and time.monotonic() < deadline:
            await asyncio.sleep(_POLL_S)

    async def run(self, start: float) -> list[Outcome]:
        self._tell(start)
        while isinstance(news := await self._receive(), RunProgress):
            news.latencies_s += self._progress.latencies_s
            self._progress = news
        return list(news)

    def progress(self) -> RunProgress:
        progress = self._progress + RunProgress()
        self._progress.latencies_s = []
        return progress

    def stop(self) -> None:
        self._tell(None)

    def _tell(self, news: object) -> None:
        with contextlib.suppress(OSError):
            self._pipe.send(news)

    async def _receive(self) -> Any:
        try:
            while not self._pipe.poll():
                await asyncio.sleep(_POLL_S)
            news = self._pipe.recv()
        except (EOFError, OSError):
            raise RunFailedError("a process of the load test died, and may leave leases") from None
        if isinstance(news, Exception):
            raise news
        return news


def _work(pipe: Connection) -> None:
    # The first process reports each lost connection; the rest would only say it again.
    logging.disable()
    with contextlib.suppress(EOFError, BrokenPipeError, ConnectionResetError):
        try:
            pipe.send(run_precisely(_obey(pipe)))
        except (LinkError, SettingsError) as error:
            pipe.send(error)


async def _obey(pipe: Connection) -> list[Outcome]:
    async with LocalGroup(pipe.recv()) as group:
        pipe.send(None)
        while not pipe.poll():
            await asyncio.sleep(_POLL_S)
        running = asyncio.create_task(group.run(pipe.recv()))
        signal.signal(signal.SIGTERM, lambda *_: group.stop())
        while not (await asyncio.wait([running], timeout=_REPORT_S))[0]:
            try:
                if pipe.poll():
                    group.stop()
                pipe.send(group.progress())
            except OSError:
                group.stop()
        return running.result()
