"""One sample of a round trip, or of a probe. Each blocks, and gives seconds."""

import contextlib
import errno
import functools
import os
import selectors
import socket
import ssl
import time
from collections.abc import Callable
from http.client import HTTPConnection, HTTPException
from urllib.parse import urlsplit

NEXT_ADDRESS_AFTER_S = 0.25
"""How long one of a host's addresses has before the next is tried beside it, as RFC 8305 says."""


def time_connect(
    host: str, port: int, timeout_s: float, _: Callable[[socket.socket], None]
) -> float:
    """A TCP handshake takes one round trip. Looking the name up is not counted."""
    connection, handshake_s = _connect(host, port, timeout_s)
    connection.close()
    return handshake_s


def time_get(url: str, timeout_s: float, opened: Callable[[socket.socket], None]) -> float:
    """From sending a GET to the last byte of its answer. Connecting is not counted."""
    parts = urlsplit(url)
    host, secure = parts.hostname or "", parts.scheme == "https"
    port = parts.port or (443 if secure else 80)
    with contextlib.closing(HTTPConnection(host, port)) as http:
        http.sock, _ = _connect(host, port, timeout_s)
        http.sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if secure:
            http.sock = _tls().wrap_socket(http.sock, server_hostname=host)
        opened(http.sock)
        started = time.perf_counter()
        target = f"{parts.path or '/'}{'?' if parts.query else ''}{parts.query}"
        http.request("GET", target, headers={"Host": parts.netloc, "User-Agent": "fognode"})
        if hasattr(socket, "TCP_QUICKACK"):
            # A server that uses Nagle's algorithm would wait 40 ms for our delayed ACK.
            http.sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
        with http.getresponse() as response:
            if not 200 <= response.status < 300:
                raise HTTPException(f"it answered with the status {response.status}")
            while response.read(65536):
                if time.perf_counter() - started > timeout_s:
                    raise TimeoutError
            if response.length:
                raise HTTPException("its answer was cut short")
        return time.perf_counter() - started


def _connect(host: str, port: int, timeout_s: float) -> tuple[socket.socket, float]:
    """The first of the host's addresses to answer, and how long its own handshake took."""
    untried = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
    # Every address is begun in the first half of the time, which leaves the rest for the answer.
    stagger_s = min(NEXT_ADDRESS_AFTER_S, timeout_s / 2 / max(len(untried), 1))
    give_up_at, failure = time.monotonic() + timeout_s, OSError(f"{host} has no address")
    with selectors.DefaultSelector() as trying, contextlib.ExitStack() as sockets:
        while untried or trying.get_map():
            if untried:
                family, kind, protocol, _, address = untried.pop(0)
                try:
                    connection = sockets.enter_context(socket.socket(family, kind, protocol))
                    connection.setblocking(False)
                    started = time.perf_counter()
                    if (code := connection.connect_ex(address)) not in (0, errno.EINPROGRESS):
                        raise OSError(code, os.strerror(code))
                except OSError as error:
                    failure = error
                    continue
                trying.register(connection, selectors.EVENT_WRITE, (connection, started))
            answered = trying.select(stagger_s if untried else give_up_at - time.monotonic())
            now = time.perf_counter()
            if not (answered or untried):
                raise TimeoutError
            for key, _events in answered:
                connection, started = trying.unregister(key.fileobj).data
                if code := connection.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
                    failure = OSError(code, os.strerror(code))
                    continue
                kept = connection.dup()
                kept.settimeout(timeout_s)
                return kept, now - started
    raise failure


@functools.cache
def _tls() -> ssl.SSLContext:
    return ssl.create_default_context()
