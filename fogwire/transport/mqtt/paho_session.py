"""All that reaches through aiomqtt to the paho client under it.

aiomqtt 2 acknowledges a message on receipt, has no bound on its queue, and spends a task on each
message. paho makes three system calls to read a packet and one to write it. So the two libraries
connect, subscribe and keep the connection alive, while PUBLISH and PUBACK go past them.
tests/fogwire/transport/test_links.py and test_mqtt_link.py hold the contract that it must keep.
"""

import asyncio
import contextlib
import io
import itertools
import socket
from collections.abc import Callable, Iterable
from typing import Any

import aiomqtt
from paho.mqtt import client as paho

from fogwire.transport.link import Outgoing
from fogwire.transport.mqtt import packets
from fogwire.transport.mqtt.packets import Message
from fogwire.transport.mqtt.websocket_frames import FramedSocket
from fogwire.transport.servers import MqttServer

TIMEOUT_S = 10
"""For a CONNACK or a SUBACK. It allows for a TLS handshake over a poor mobile link."""
_READ_BYTES = 128 * 1024
"""About a thousand requests, so one read never holds the event loop for long."""
_JOINED_BYTES = 32 * 1024
"""paho copies the rest of a packet after each short write, so a joined one is kept small."""
_PACKET_IDS = range(3, 65_536)
"""paho numbers its own SUBSCRIBE packets from 1, and no connection sends more than two."""


class PahoSession:
    """Drives one aiomqtt client, from before it connects until it is closed."""

    def __init__(
        self,
        server: MqttServer,
        client_id: str,
        *,
        on_read: Callable[[list[Message], list[int]], None],
        on_lost: Callable[[BaseException], None],
        persistent: bool = False,
        will: Outgoing | None = None,
        retain_will: bool = False,
    ) -> None:
        """`on_read` gets the messages and the confirmed packet ids of each read of the socket."""
        self.client = client = aiomqtt.Client(
            server.host,
            server.port,
            username=server.username,
            password=server.password,
            tls_context=server.tls,
            transport="tcp" if server.websocket_path is None else "websockets",
            websocket_path=server.websocket_path,
            websocket_headers=_websocket_headers(server),
            identifier=client_id,
            clean_session=not persistent,
            will=will and aiomqtt.Will(server.topic(will[0]), will[1], 1, retain_will),
            keepalive=server.keepalive_s,
            timeout=TIMEOUT_S,
        )
        self.pings = 0
        self.pongs = 0
        self.reads = 0
        self.paused = False
        self.accepted = self.resumed = False
        """The server has let us in, and it had kept a session for this client id."""
        self._loop = asyncio.get_running_loop()
        self._on_read = on_read
        self._on_lost = on_lost
        self._splitter = packets.Splitter()
        self._packet_ids = itertools.chain.from_iterable(itertools.repeat(_PACKET_IDS))
        self._for_paho = io.BytesIO()
        self._closed = False

        self._paho: Any = client._client
        self._paho.disable_logger()
        # While the connecting thread runs, CONNECT waits in paho's queue for `_start`.
        self._paho.on_socket_register_write = lambda *_: None
        self._socket_receive = self._replace("_sock_recv", self._take)
        self._parse = self._replace("loop_read", self._read)
        self._send_ping = self._replace("_send_pingreq", self.ping)
        self._handle_pong = self._replace("_handle_pingresp", self._count_pong)
        if server.websocket_path is not None:
            self._shake_hands = self._replace("_create_socket", self._open_websocket)
        self._connect = client._client_connect
        client._client_connect = self._connect_in_thread  # type: ignore[method-assign]
        client._disconnected.add_done_callback(self._disconnected)

    def publish(self, spelled_topic: bytes, payload: bytes, retain: bool = False) -> int:
        """Queue a message at QoS 1, and return its packet id."""
        packet_id = next(self._packet_ids)
        self._queue(packets.publish(spelled_topic, packet_id, payload, retain))
        return packet_id

    def acknowledge(self, packet_ids: Iterable[int]) -> None:
        if data := packets.pubacks(packet_ids):
            self._queue(data)

    def ping(self) -> Any:
        self.pings += 1
        outcome = self._send_ping()
        if self.paused:
            self._expect_no_pong()
        return outcome

    def pause_reading(self) -> None:
        self.paused = True
        self._expect_no_pong()
        if self._paho.socket() is not None:
            self._loop.remove_reader(self._paho.socket().fileno())

    def resume_reading(self) -> None:
        self.paused = False
        if self._paho.socket() is not None:
            self._loop.add_reader(self._paho.socket().fileno(), self._read)

    def close(self) -> None:
        """Drop the socket with no goodbye. aiomqtt leaves it open after most failures."""
        self._closed = True
        self._paho._sock_close()

    def _expect_no_pong(self) -> None:
        """The answer to a ping is behind what we have not read, so paho must not wait for it."""
        self._paho._ping_t = 0

    def _replace(self, method: str, replacement: Callable[..., Any]) -> Callable[..., Any]:
        original: Callable[..., Any] = getattr(self._paho, method)
        setattr(self._paho, method, replacement)
        return original

    def _open_websocket(self) -> FramedSocket:
        return FramedSocket(self._shake_hands()._socket)

    def _connect_in_thread(self) -> None:
        self._connect()
        # A thread cannot be cancelled, so it may connect after its link has been closed.
        with contextlib.suppress(RuntimeError):
            self._loop.call_soon_threadsafe(self._start)

    def _start(self) -> None:
        if self._closed:
            self.close()
        elif self._paho.socket() is not None:
            # By its number, since a WebSocket has no `setsockopt`.
            with socket.socket(fileno=socket.dup(self._paho.socket().fileno())) as same:
                same.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._paho.on_socket_register_write = lambda *_: self._loop.call_soon(self._write)
            self._write()

    def _disconnected(self, outcome: "asyncio.Future[None]") -> None:
        if not outcome.cancelled():
            self._lose(outcome.exception() or EOFError())

    def _lose(self, error: BaseException) -> None:
        if not self._closed:
            self.close()
            self._on_lost(error)

    def _read(self) -> None:
        try:
            if not (data := self._receive()):
                return
            self._paho._last_bytes_received = paho.time_func()
            if self._paho._ping_t:
                # The answer to a ping may be behind a backlog, and the server is plainly there.
                self._paho._ping_t = paho.time_func()
            messages, confirmed, others = self._splitter.feed(data)
            if not self.accepted:
                self.accepted, self.resumed = packets.read_connack(others)
            self._for_paho = io.BytesIO(others)
            while self._for_paho.tell() < len(others) and not self._parse():
                pass
        except Exception as error:
            self._lose(error)
        else:
            self.reads += 1
            self._on_read(messages, confirmed)

    def _receive(self) -> bytes:
        """One read, and then what TLS has decrypted, which the event loop would not notice."""
        data = b""
        while True:
            with contextlib.suppress(BlockingIOError):
                if not (more := self._socket_receive(_READ_BYTES)):
                    raise EOFError
                data += more
            pending = getattr(self._paho.socket(), "pending", None)
            if pending is None or not pending():
                return data

    def _take(self, size: int) -> bytes:
        data = self._for_paho.read(size)
        if not data:
            raise BlockingIOError
        return data

    def _queue(self, packet: bytes) -> None:
        """Add it to the last packet that waits, if there is one, so that one write sends both."""
        if waiting := self._paho._out_packet:
            last = waiting[-1]
            if last["command"] == packets.PUBLISH and len(last["packet"]) < _JOINED_BYTES:
                last["packet"] += packet
                last["to_process"] += len(packet)
                return
        if self._paho.socket() is not None:
            self._paho._packet_queue(packets.PUBLISH, bytearray(packet), 0, 1)

    def _write(self) -> None:
        if self._paho.loop_write() == paho.MQTT_ERR_CONN_LOST:
            # Before the CONNACK, aiomqtt takes no notice of this, and waits for its time-out.
            self._lose(EOFError())
        elif self._paho.want_write() and self._paho.socket() is not None:
            self._loop.add_writer(self._paho.socket().fileno(), self._write)

    def _count_pong(self) -> Any:
        self.pongs += 1
        return self._handle_pong()


def _websocket_headers(server: MqttServer) -> dict[str, str]:
    """paho leaves the brackets off an IPv6 address."""
    if ":" not in server.host:
        return {}
    host = f"[{server.host.partition('%')[0]}]:{server.port}"
    return {"Host": host, "Origin": f"http{'s' if server.tls else ''}://{host}"}
