"""A TCP relay on loopback, which can be slow, and can cut its clients off."""

import asyncio
import contextlib
import socket
import time


class Relay:
    def __init__(self, port, *, slow=False):
        self.connects = []
        """The time and the first bytes of each connection."""
        self.refusing = False
        self._port, self._slow = port, slow
        self._tasks = set()

    async def __aenter__(self):
        listener = socket.create_server(("127.0.0.1", 0))
        if self._slow:
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        self.port = listener.getsockname()[1]
        self._server = await asyncio.start_server(self._carry, sock=listener, limit=4096)
        return self

    async def __aexit__(self, *_):
        self._server.close()
        self.cut()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def cut(self):
        for task in self._tasks:
            task.cancel()

    async def _carry(self, reader, writer):
        self._tasks.add(asyncio.current_task())
        with contextlib.closing(writer), contextlib.suppress(OSError, asyncio.CancelledError):
            first = await reader.read(4096)
            self.connects.append((time.monotonic(), first))
            if not self.refusing:
                answers, onward = await asyncio.open_connection("127.0.0.1", self._port)
                with contextlib.closing(onward):
                    onward.write(first)
                    await asyncio.gather(self._copy(reader, onward), self._copy(answers, writer))

    async def _copy(self, reader, writer):
        while data := await reader.read(3_001):
            writer.write(data)
            await asyncio.sleep(0.001 * self._slow)
        writer.close()
