import asyncio
import contextlib
from functools import partial

import pytest

from fogwire.agent.measuring import Gauge, percentile
from fogwire.agent.samplers import time_connect, time_get
from tests.servers.machine import free_port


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
