"""Timing a node's round trip and its VMIs, again and again."""

import asyncio
import contextlib
import logging
import math
import random
import socket
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPException

PERCENTILE = 95
WINDOW = 20
"""With so many samples, the percentile is the second slowest: one stray sample moves nothing."""
_FIRST_SAMPLES = 3
"""Enough that the first reading is seldom a lucky one, and few enough to start quickly."""
_LEAST_FALL = 0.05
"""A reading falls only by more than this. A heartbeat that repeats the last is cheap to read."""
_SUSPICIOUS_RISE = 0.25
"""A sample so far over the reading is followed by another at once, to see whether it lasts."""

_log = logging.getLogger("fognode")

Sampler = Callable[[float, Callable[[socket.socket], None]], float]
"""Blocks, and gives a time in seconds. It takes a timeout, and a function to show its socket to."""


def percentile(samples: list[float]) -> float:
    """By nearest rank, so that it is always a time that was measured."""
    return sorted(samples)[math.ceil(len(samples) * PERCENTILE / 100) - 1]


class Gauge:
    """One delay that is measured.

    Its samples run on a thread of its own, so that neither a busy agent nor another gauge that
    hangs adds to them.
    """

    def __init__(self, what: str, sampler: Sampler, timeout_s: float) -> None:
        self.reading_ms: float | None = None
        """None unless the last sample succeeded."""
        self.failure: str | None = None
        """How the last sample failed, in words that follow its subject: "timed out after 2 s"."""
        self._what = what
        self._sampler = sampler
        self._thread = ThreadPoolExecutor(1)
        self._timeout_s = timeout_s
        self._samples_s: deque[float] = deque(maxlen=WINDOW)

    async def start(self) -> None:
        """Take a first reading. The very first answer is often slow, and is not counted."""
        if await self._sample() is not None:
            self._samples_s.clear()
            self.reading_ms = None
            for _ in range(_FIRST_SAMPLES):
                if await self._sample() is None:
                    return

    async def follow(self, every_s: float, on_change: Callable[[], None]) -> None:
        # At random, so that a node's probes do not all compete for it at once.
        await asyncio.sleep(random.uniform(0, every_s))
        while True:
            before = self.reading_ms, self.failure
            sample_ms = await self._sample() or 0.0
            if (self.reading_ms, self.failure) != before:
                on_change()
            if sample_ms <= (self.reading_ms or 0.0) * (1 + _SUSPICIOUS_RISE):
                await asyncio.sleep(every_s)

    def close(self) -> None:
        self._thread.shutdown(wait=False, cancel_futures=True)

    async def _sample(self) -> float | None:
        """In ms, or None if it failed."""
        sockets: list[socket.socket] = []
        try:
            async with asyncio.timeout(self._timeout_s):
                sample_s = await asyncio.get_running_loop().run_in_executor(
                    self._thread, self._sampler, self._timeout_s, sockets.append
                )
        except (OSError, HTTPException, ValueError) as error:
            self._fail(error)
            return None
        finally:
            # This frees the thread from a server that answers a byte at a time.
            for each in sockets:
                with contextlib.suppress(OSError):
                    each.shutdown(socket.SHUT_RDWR)
        if self.failure is not None:
            _log.info("%s answers again", self._what)
        self._samples_s.append(sample_s)
        reading_ms = math.ceil(percentile(list(self._samples_s)) * 1e6) / 1e3
        last_ms = self.reading_ms or 0.0
        if not last_ms * (1 - _LEAST_FALL) <= reading_ms <= last_ms:
            self.reading_ms = reading_ms
        self.failure = None
        return sample_s * 1e3

    def _fail(self, error: Exception) -> None:
        if isinstance(error, TimeoutError):
            failure = f"timed out after {self._timeout_s:g} s"
        else:
            cause = " ".join(str(getattr(error, "strerror", None) or error).split())[:150]
            failure = f"failed: {cause if cause.isprintable() else repr(cause)}"
        if self.failure is None:
            _log.warning("%s %s, so it is off sale", self._what, failure)
        self.reading_ms, self.failure = None, failure
