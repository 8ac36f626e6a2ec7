"""Timing a node's round trip and its VMIs, again and again."""

import asyncio
import contextlib
import functools
import logging
import math
import random
import socket
import ssl
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Executor
from http.client import HTTPConnection, HTTPException
from urllib.parse import urlsplit

PERCENTILE = 95
WINDOW = 20
"""With so many samples, the percentile is the second slowest: one stray sample moves nothing."""
_FIRST_SAMPLES = 3

_log = logging.getLogger("fognode")

Sampler = Callable[[float, Callable[[socket.socket], None]], float]
"""Blocks, and gives a time in seconds. It takes a timeout, and a function to show its socket to."""


def percentile(samples: list[float]) -> float:
    """By nearest rank, so that it is always a time that was measured."""
    return sorted(samples)[math.ceil(len(samples) * PERCENTILE / 100) - 1]


def time_connect(
    host: str, port: int, timeout_s: float, _: Callable[[socket.socket], None]
) -> float:
    """A TCP handshake takes one round trip. Looking the name up is not counted."""
    failure = OSError(f"{host} has no address")
    for family, kind, protocol, _name, address in socket.getaddrinfo(
        host, port, type=socket.SOCK_STREAM
    ):
        try:
            with socket.socket(family, kind, protocol) as connection:
                connection.settimeout(timeout_s)
                started = time.perf_counter()
                connection.connect(address)
                return time.perf_counter() - started
        except OSError as error:
            failure = error
    raise failure


def time_get(url: str, timeout_s: float, opened: Callable[[socket.socket], None]) -> float:
    """From sending a GET to the last byte of its answer. Connecting is not counted."""
    parts = urlsplit(url)
    host, secure = parts.hostname or "", parts.scheme == "https"
    with contextlib.closing(HTTPConnection(host, parts.port or (443 if secure else 80))) as http:
        http.timeout = timeout_s
        http.connect()
        if secure:
            http.sock = _tls().wrap_socket(http.sock, server_hostname=host)
        opened(http.sock)
        started = time.perf_counter()
        target = f"{parts.path or '/'}{'?' if parts.query else ''}{parts.query}"
        http.request("GET", target, headers={"Host": parts.netloc, "User-Agent": "fognode"})
        with http.getresponse() as response:
            if not 200 <= response.status < 300:
                raise HTTPException(f"it answered with the status {response.status}")
            while response.read(65536):
                if time.perf_counter() - started > timeout_s:
                    raise TimeoutError
            if response.length:
                raise HTTPException("its answer was cut short")
        return time.perf_counter() - started


@functools.cache
def _tls() -> ssl.SSLContext:
    return ssl.create_default_context()


class Gauge:
    """One delay that is measured. Samples run in threads, so a busy agent does not add to them."""

    def __init__(self, what: str, sampler: Sampler, threads: Executor, timeout_s: float) -> None:
        self.reading_ms: float | None = None
        """None unless the last sample succeeded."""
        self._what = what
        self._sampler = sampler
        self._threads = threads
        self._timeout_s = timeout_s
        self._samples_s: deque[float] = deque(maxlen=WINDOW)
        self._has_failed = False

    async def start(self) -> None:
        """Take a first reading. The very first answer is often slow, and is not counted."""
        if await self._sample():
            self._samples_s.clear()
            for _ in range(_FIRST_SAMPLES):
                if not await self._sample():
                    return

    async def follow(self, every_s: float, on_change: Callable[[], None]) -> None:
        # At random, so that a node's probes do not all compete for it at once.
        await asyncio.sleep(random.uniform(0, every_s))
        while True:
            before_ms = self.reading_ms
            await self._sample()
            if self.reading_ms != before_ms:
                on_change()
            await asyncio.sleep(every_s)

    async def _sample(self) -> bool:
        sockets: list[socket.socket] = []
        try:
            async with asyncio.timeout(self._timeout_s):
                sample_s = await asyncio.get_running_loop().run_in_executor(
                    self._threads, self._sampler, self._timeout_s, sockets.append
                )
        except (OSError, HTTPException, ValueError) as error:
            if not self._has_failed:
                timed_out = isinstance(error, TimeoutError)
                cause = f"no answer in {self._timeout_s:g} s" if timed_out else f"{error!s:.200}"
                _log.warning("%s failed, so it is withdrawn: %r", self._what, cause)
            self.reading_ms, self._has_failed = None, True
            return False
        finally:
            # This frees the thread from a server that answers a byte at a time.
            for each in sockets:
                with contextlib.suppress(OSError):
                    each.shutdown(socket.SHUT_RDWR)
        if self._has_failed:
            _log.info("%s answers again", self._what)
        self._samples_s.append(sample_s)
        self._has_failed = False
        self.reading_ms = math.ceil(percentile(list(self._samples_s)) * 1e6) / 1e3
        return True
