"""RFC 6455's frames, on a socket over which paho has made the handshake.

paho's own drop a packet after a short write, and answer a Ping unmasked, even in mid-frame.
"""

import contextlib
import os
import socket
import ssl

_CONTINUATION, _BINARY, _CLOSE, _PING, _PONG = 0x0, 0x2, 0x8, 0x9, 0xA
_FINAL = _MASKED = 0x80
_OPCODE, _CONTROL, _LENGTH = 0x0F, 0x08, 0x7F
_LONGER_LENGTH_BYTES = {126: 2, 127: 8}
_LONGEST_CONTROL = 125
_WOULD_BLOCK = (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError)


class FramedSocket:
    """What paho uses of a socket."""

    def __init__(self, raw: socket.socket) -> None:
        self.close, self.fileno, self.setblocking = raw.close, raw.fileno, raw.setblocking
        self.pending = getattr(raw, "pending", lambda: 0)
        self._raw = raw
        self._unsent = bytearray()
        self._framed = 0
        """How much of the caller's data is in `_unsent`."""
        self._pong: bytes | None = None
        self._unparsed = b""
        self._payload_left = 0
        self._is_closing = False

    def send(self, data: bytes) -> int:
        """If it would block, call it again with data that begins alike."""
        if not self._framed:
            self._unsent += _frame(_BINARY, data)
            self._framed = len(data)
        self._flush()
        sent, self._framed = self._framed, 0
        return sent

    def recv(self, size: int) -> bytes:
        if self._is_closing or not (read := self._raw.recv(size)):
            return b""
        data, at, payloads = self._unparsed + read, 0, []
        while True:
            payloads.append(data[at : at + self._payload_left])
            at += len(payloads[-1])
            self._payload_left -= len(payloads[-1])
            if self._payload_left or (header := _read_header(data, at)) is None:
                break
            opcode, start, length = header
            if opcode in (_BINARY, _CONTINUATION):
                at, self._payload_left = start, length
            elif not opcode & _CONTROL or length > _LONGEST_CONTROL:
                raise ValueError("it sent a WebSocket frame that MQTT does not allow")
            elif start + length <= len(data):
                at = start + length
                self._answer(opcode, data[start:at])
            else:
                break
        self._unparsed = data[at:]
        if (payload := b"".join(payloads)) or self._is_closing:
            return payload
        raise BlockingIOError

    def _answer(self, opcode: int, payload: bytes) -> None:
        if opcode == _CLOSE:
            self._unsent += _frame(_CLOSE, payload[:2])
            self._is_closing = True
        elif opcode == _PING:
            # Only the latest need be answered, so a server that does not read cannot pile them up.
            self._pong = payload
        with contextlib.suppress(*_WOULD_BLOCK):
            self._flush()

    def _flush(self) -> None:
        while self._unsent or self._pong is not None:
            if self._pong is not None and not self._unsent:
                self._unsent += _frame(_PONG, self._pong)
                self._pong = None
            del self._unsent[: self._raw.send(self._unsent)]


def _frame(opcode: int, payload: bytes) -> bytes:
    size, mask = len(payload), os.urandom(4)
    short = size if size <= _LONGEST_CONTROL else 126 if size < 1 << 16 else 127
    longer = size.to_bytes(_LONGER_LENGTH_BYTES[short]) if short > _LONGEST_CONTROL else b""
    masked = int.from_bytes(payload) ^ int.from_bytes((mask * (size // 4 + 1))[:size])
    return bytes((_FINAL | opcode, _MASKED | short)) + longer + mask + masked.to_bytes(size)


def _read_header(data: bytes, at: int) -> tuple[int, int, int] | None:
    """A frame's opcode, where its payload begins, and its length, once they have come."""
    if len(data) < at + 2:
        return None
    if data[at + 1] & _MASKED:
        raise ValueError("it sent a masked WebSocket frame, which a server must not")
    short = data[at + 1] & _LENGTH
    start = at + 2 + _LONGER_LENGTH_BYTES.get(short, 0)
    if len(data) < start:
        return None
    length = int.from_bytes(data[at + 2 : start]) if short > _LONGEST_CONTROL else short
    return data[at] & _OPCODE, start, length
