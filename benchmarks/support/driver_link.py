"""The driver's connection. It must cost far less than what it measures, on the same two cores."""

import asyncio
import contextlib
import struct
from collections.abc import AsyncIterator, Callable
from typing import cast

from fogwire.protocol.topics import Address
from fogwire.transport.choose_link import link_to
from fogwire.transport.link import LinkOptions
from fogwire.transport.servers import MqttServer, Server

Send = Callable[[list[bytes]], None]
OnAnswers = Callable[[list[bytes]], None]

_PUBLISH, _SUBACK = 3, 9


def _packet(first_byte: int, body: bytes) -> bytes:
    size = len(body)
    assert size < 16_384
    length = bytes([size]) if size < 128 else bytes([size & 127 | 128, size >> 7])
    return bytes([first_byte]) + length + body


def _text(text: str) -> bytes:
    return struct.pack("!H", len(text)) + text.encode()


class _BareMqtt(asyncio.Protocol):
    """Just enough MQTT for one gateway at QoS 1: a client library would be the bottleneck."""

    def __init__(self, region: str, on_answers: OnAnswers) -> None:
        self.subscribed = asyncio.Event()
        self._region = region
        self._topic = _text(f"fog/{region}/requests/bench")
        self._on_answers = on_answers
        self._buffer = b""
        self._packet_id = 0

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._write = cast(asyncio.Transport, transport).write
        self._write(_packet(0x10, _text("MQTT") + b"\x04\x02\x00\x00" + _text("")))
        self._write(_packet(0x82, b"\x00\x01" + _text(f"fog/{self._region}/decisions/+") + b"\x01"))

    def send(self, payloads: list[bytes]) -> None:
        packets = []
        for payload in payloads:
            self._packet_id = self._packet_id % 65_535 + 1
            packets.append(_packet(0x32, self._topic + self._packet_id.to_bytes(2) + payload))
        self._write(b"".join(packets))

    def data_received(self, data: bytes) -> None:
        data, at = self._buffer + data, 0
        answers, acknowledgements = [], []
        while at + 4 <= len(data):
            size, start = data[at + 1], at + 2
            if size > 127:
                size, start = size & 127 | data[at + 2] << 7, at + 3
            if start + size > len(data):
                break
            if data[at] >> 4 == _PUBLISH:
                packet_id = start + 2 + data[start + 1]
                acknowledgements.append(b"\x40\x02" + data[packet_id : packet_id + 2])
                answers.append(data[packet_id + 2 : start + size])
            elif data[at] >> 4 == _SUBACK:
                self.subscribed.set()
            at = start + size
        self._buffer = data[at:]
        if answers:
            self._on_answers(answers)
            self._write(b"".join(acknowledgements))


@contextlib.asynccontextmanager
async def gateway(server: Server, region: str, on_answers: OnAnswers) -> AsyncIterator[Send]:
    if isinstance(server, MqttServer):
        transport, client = await asyncio.get_running_loop().create_connection(
            lambda: _BareMqtt(region, on_answers), server.host, server.port
        )
        with contextlib.closing(transport):
            await client.subscribed.wait()
            yield client.send
        return

    requests = Address(region, "requests", "bench")
    options = LinkOptions(
        subscriptions=[Address(region, "decisions", "bench")], destinations=[requests]
    )
    async with link_to(server, options) as link, asyncio.TaskGroup() as tasks:

        async def listen() -> None:
            while True:
                on_answers([delivery.payload for delivery in await link.receive()])

        listening = tasks.create_task(listen())
        yield lambda payloads: link.publish([(requests, payload) for payload in payloads])
        listening.cancel()
