import asyncio
import contextlib
import http.server
import itertools
import socket
import ssl
import threading
from functools import partial

import pytest

from fogwire.agent import samplers
from fogwire.agent.measuring import Gauge, percentile
from fogwire.agent.samplers import time_connect, time_get
from tests.servers.machine import free_port
from tests.servers.waiting import eventually_async


@contextlib.asynccontextmanager
async def answering(*parts, pause_s=0.0):
    async def answer(reader, writer):
        with contextlib.closing(writer), contextlib.suppress(OSError, EOFError):
            await reader.readuntil(b"\r\n\r\n")
            for part in parts:
                await asyncio.sleep(pause_s)
                writer.write(part)
                await writer.drain()

    async with await asyncio.start_server(answer, "127.0.0.1", 0) as server:
        yield server.sockets[0].getsockname()[1]


async def reading_ms(sampler, timeout_s=30):
    with contextlib.closing(Gauge("it", sampler, timeout_s)) as gauge:
        await gauge.start()
    return gauge.reading_ms


def test_the_percentile_follows_two_slow_samples_in_twenty_and_not_one():
    assert percentile([1] * 19 + [50]) == 1
    assert percentile([1] * 18 + [40, 50]) == 40


async def test_a_probe_is_timed_to_the_end_of_its_body():
    async with answering(b"HTTP/1.0 200 OK\r\n\r\n", b"done", pause_s=0.01) as port:
        assert await reading_ms(partial(time_get, f"http://127.0.0.1:{port}")) >= 20


@pytest.mark.parametrize(
    "answer",
    [b"HTTP/1.0 503 Busy\r\n\r\n", b"SSH-2.0\r\n", b"HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\n"],
)
async def test_a_probe_fails_on_anything_but_a_whole_success(answer):
    async with answering(answer) as port:
        assert await reading_ms(partial(time_get, f"http://127.0.0.1:{port}")) is None


async def test_a_probe_that_trickles_fails_at_its_timeout(caplog):
    async with answering(b"HTTP/1.0 200 OK\r\nX: ", *[b"x"] * 10_000, pause_s=0.02) as port:
        assert await reading_ms(partial(time_get, f"http://127.0.0.1:{port}"), 0.2) is None
    assert "timed out after 0.2 s" in caplog.text


async def test_a_round_trip_is_measured_only_to_what_listens():
    async with answering() as port:
        assert await reading_ms(partial(time_connect, "127.0.0.1", port)) > 0
    assert await reading_ms(partial(time_connect, "127.0.0.1", free_port())) is None


@pytest.mark.parametrize("sampler", [time_connect, time_get])
async def test_a_silent_address_leaves_time_for_the_next(monkeypatch, sampler):
    # A listener whose queue is full answers no handshake.
    with socket.create_server(("127.0.0.1", 0), backlog=0) as full, socket.socket() as queued:
        queued.connect(full.getsockname())
        async with answering(b"HTTP/1.0 200 OK\r\n\r\n") as port:
            addresses = [full.getsockname(), ("127.0.0.1", port)]
            found = [(socket.AF_INET, socket.SOCK_STREAM, 0, "", each) for each in addresses]
            monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: list(found))
            target = ("both", 80) if sampler is time_connect else ("http://both/",)
            assert await reading_ms(partial(sampler, *target), 10) is not None


def test_a_probe_over_https_does_not_wait_for_its_own_delayed_ack(authority, monkeypatch):
    class Instant(http.server.BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"

        def do_GET(self):
            self.send_response(200)
            self.send_header("Content-Length", "2")
            self.end_headers()
            self.wfile.write(b"ok")

    certificate, context = authority.issue("probe"), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate.cert_file, certificate.key_file)
    monkeypatch.setattr(samplers, "_tls", authority.client_context)
    with http.server.HTTPServer(("127.0.0.1", 0), Instant) as server:
        server.socket = context.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            url = f"https://127.0.0.1:{server.server_port}/"
            # A delayed ACK adds 40 ms to nearly every sample. A busy machine slows only some.
            assert sum(time_get(url, 30, lambda _: None) < 0.035 for _ in range(40)) >= 12
        finally:
            server.shutdown()


@contextlib.asynccontextmanager
async def following(samples_ms, every_s):
    """A gauge that is given these samples, and the readings that it has announced."""
    gauge, readings_ms = Gauge("it", lambda *_: next(samples_ms) / 1000, 30), []
    await gauge.start()
    task = asyncio.create_task(gauge.follow(every_s, lambda: readings_ms.append(gauge.reading_ms)))
    try:
        yield readings_ms
    finally:
        task.cancel()
        gauge.close()


async def test_a_small_fall_is_not_announced_and_a_large_one_is():
    samples_ms = itertools.chain([500] * 4, [490] * 30, itertools.repeat(250))
    async with following(samples_ms, 0) as readings_ms:
        await eventually_async(lambda: readings_ms)
    assert readings_ms == [250]


async def test_a_slow_sample_is_confirmed_at_once(monkeypatch):
    monkeypatch.setattr("random.uniform", lambda *_: 0)
    samples_ms = itertools.chain([125] * 4, itertools.repeat(500))
    # With a full window, one slow sample is a stray.
    monkeypatch.setattr("fogwire.agent.measuring.percentile", lambda all_s: sorted(all_s)[-2:][0])
    async with following(samples_ms, 3600) as readings_ms:
        await eventually_async(lambda: readings_ms == [500])
