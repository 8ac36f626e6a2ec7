"""All that reaches through aiomqtt to the paho client under it.

aiomqtt 2 acknowledges a message on receipt, has no bound on its queue, and spends a task on each
message. paho makes three system calls to read a packet and one to write it, and is slow over a
PUBACK. This file changes those things. tests/fogwire/test_links.py and test_mqtt_link.py hold the
contract that it must keep.
"""

import asyncio
import contextlib
import io
import re
import socket
import struct
from collections.abc import Callable
from typing import Any

import aiomqtt
from paho.mqtt import client as paho

_READ_BYTES = 128 * 1024
_JOINED_BYTES = 64 * 1024
_PUBACKS = re.compile(rb"(?:\x40\x02..)+", re.DOTALL)


class Session:
    """Drives one aiomqtt client, from before it connects until it is closed."""

    def __init__(
        self,
        client: aiomqtt.Client,
        *,
        on_message: Callable[[paho.MQTTMessage], None],
        on_confirmed: Callable[[int], None],
        on_read: Callable[[], None],
        on_lost: Callable[[BaseException], None],
    ) -> None:
        """`on_read` follows the other callbacks, once for each read of the socket."""
        self.client = client
        self.pings = 0
        self.pongs = 0
        self._loop = asyncio.get_running_loop()
        self._on_confirmed = on_confirmed
        self._on_read = on_read
        self._on_lost = on_lost
        self._incoming = io.BytesIO()
        self._closed = False

        self._paho: Any = client._client
        self._paho.disable_logger()
        self._paho.manual_ack_set(True)
        # While the connecting thread runs, CONNECT waits in paho's queue for `_start`.
        self._paho.on_socket_register_write = lambda *_: None
        self._socket_receive = self._replace("_sock_recv", self._take)
        self._parse = self._replace("loop_read", self._read)
        self._queue_packet = self._replace("_packet_queue", self._join_packet)
        self._send_ping = self._replace("_send_pingreq", self.ping)
        self._handle_pong = self._replace("_handle_pingresp", self._count_pong)
        self._replace("_handle_pubackcomp", self._handle_puback)
        # paho would first search its callbacks by topic, of which there are none.
        self._replace("_handle_on_message", on_message)
        self._connect = client._client_connect
        client._client_connect = self._connect_in_thread  # type: ignore[method-assign]
        client._disconnected.add_done_callback(self._disconnected)

    def publish(self, topic: str, payload: bytes) -> int:
        """Queue a message at QoS 1, and return its packet id."""
        # paho's own `publish` keeps a copy to resend after a reconnect, which a link never makes.
        packet_id: int = self._paho._mid_generate()
        self._paho._send_publish(packet_id, topic.encode(), payload, 1)
        return packet_id

    def acknowledge(self, packet_id: int) -> None:
        self._paho.ack(packet_id, 1)

    def ping(self) -> Any:
        self.pings += 1
        return self._send_ping()

    def pause_reading(self) -> None:
        if self._paho.socket() is not None:
            self._loop.remove_reader(self._paho.socket().fileno())

    def resume_reading(self) -> None:
        if self._paho.socket() is not None:
            self._loop.add_reader(self._paho.socket().fileno(), self._read)

    def close(self) -> None:
        """Drop the socket with no goodbye. aiomqtt leaves it open after most failures."""
        self._closed = True
        self._paho._sock_close()

    def _replace(self, method: str, replacement: Callable[..., Any]) -> Callable[..., Any]:
        original: Callable[..., Any] = getattr(self._paho, method)
        setattr(self._paho, method, replacement)
        return original

    def _connect_in_thread(self) -> None:
        self._connect()
        # A thread cannot be cancelled, so it may connect after its link has been closed.
        with contextlib.suppress(RuntimeError):
            self._loop.call_soon_threadsafe(self._start)

    def _start(self) -> None:
        if self._closed:
            self.close()
        elif self._paho.socket() is not None:
            self._paho.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._paho.on_socket_register_write = lambda *_: self._loop.call_soon(self._write)
            self._write()

    def _disconnected(self, outcome: "asyncio.Future[None]") -> None:
        if not outcome.cancelled():
            self._on_lost(outcome.exception() or EOFError())

    def _read(self) -> None:
        try:
            data = self._socket_receive(_READ_BYTES)
            if not data:
                raise EOFError
            self._paho._last_bytes_received = paho.time_func()
            if self._paho._ping_t:
                # The answer to a ping may be behind a backlog, and the server is plainly there.
                self._paho._ping_t = paho.time_func()
            self._incoming = io.BytesIO(data)
            self._take_pubacks(data)
            while self._incoming.tell() < len(data) and not self._parse():
                self._take_pubacks(data)
        except BlockingIOError:
            return
        except Exception as error:
            self.close()
            self._on_lost(error)
        else:
            self._on_read()

    def _take_pubacks(self, data: bytes) -> None:
        """Confirm a run of whole PUBACKs at once, if paho is between packets."""
        if not self._paho._in_packet["command"] and (
            run := _PUBACKS.match(data, self._incoming.tell())
        ):
            self._incoming.seek(run.end())
            for (packet_id,) in struct.iter_unpack("!2xH", run[0]):
                self._on_confirmed(packet_id)

    def _take(self, size: int) -> bytes:
        data = self._incoming.read(size)
        if not data:
            raise BlockingIOError
        return data

    def _join_packet(self, command: int, packet: bytes, *rest: Any) -> Any:
        """Add a PUBLISH or PUBACK to the last packet that waits, so that one write sends both."""
        waiting = self._paho._out_packet
        if waiting and command in (paho.PUBLISH, paho.PUBACK):
            last = waiting[-1]
            if len(last["packet"]) < _JOINED_BYTES and last["command"] != paho.DISCONNECT:
                last["packet"] += packet
                last["to_process"] += len(packet)
                return paho.MQTT_ERR_SUCCESS
        return self._queue_packet(command, bytearray(packet), *rest)

    def _write(self) -> None:
        if self._paho.loop_write() == paho.MQTT_ERR_CONN_LOST:
            # Before the CONNACK, aiomqtt takes no notice of this, and waits for its time-out.
            self._on_lost(EOFError())
        elif self._paho.want_write() and self._paho.socket() is not None:
            self._loop.add_writer(self._paho.socket().fileno(), self._write)

    def _handle_puback(self, _: str) -> Any:
        """One that was split between reads. paho would not know it, having kept no copy."""
        self._on_confirmed(int.from_bytes(self._paho._in_packet["packet"]))
        return paho.MQTT_ERR_SUCCESS

    def _count_pong(self) -> Any:
        self.pongs += 1
        return self._handle_pong()
