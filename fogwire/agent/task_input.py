"""Giving a worker its task."""

import asyncio
import fcntl
import os
import sys
import termios
from typing import Self


class StandardInput:
    """A pipe whose reading end is kept, to see whether the process took anything from it."""

    async def __aenter__(self) -> Self:
        self.reading, writing = os.pipe()
        self._size = 0
        self._transport, _ = await asyncio.get_running_loop().connect_write_pipe(
            asyncio.Protocol, os.fdopen(writing, "wb", buffering=0)
        )
        return self

    async def __aexit__(self, *_: object) -> None:
        if self._transport.get_write_buffer_size() or not self._transport.is_closing():
            self._transport.abort()
        os.close(self.reading)

    def give(self, data: bytes) -> None:
        self._size = len(data)
        self._transport.write(data)
        self._transport.close()

    def was_read(self) -> bool:
        waiting = fcntl.ioctl(self.reading, termios.FIONREAD, bytes(4))
        unread = int.from_bytes(waiting, sys.byteorder) + self._transport.get_write_buffer_size()
        return unread < self._size
