"""The live demonstration's network: for each hall, an HTTP proxy that really delays what it passes.

A hall's gateways send their jobs through its switch. A node measures its round trip to the hall
with `GET /PORT`, for any port of its own, which is answered after the same delay. The one argument
is JSON: for each switch's port, the round trip in ms to each port that it may reach. It is run as a
script, so that a busy demonstration adds nothing to the delays.
"""

import asyncio
import contextlib
import json
import re
import sys
from functools import partial

_HOST = "127.0.0.1"
_TARGET = re.compile(rb"\w+ (?:(http://127\.0\.0\.1:)|/)(\d+)")


async def _pass_on(
    round_trips_ms: dict[str, float], reader: asyncio.StreamReader, writer: asyncio.StreamWriter
) -> None:
    with contextlib.closing(writer), contextlib.suppress(OSError, EOFError):
        head = await reader.readuntil(b"\r\n\r\n")
        if (
            not (target := _TARGET.match(head))
            or (port := target[2].decode()) not in round_trips_ms
        ):
            return
        one_way_s = round_trips_ms[port] / 2000
        await asyncio.sleep(one_way_s)
        answer = await _fetch(int(port), head) if target[1] else b"HTTP/1.0 204 No Content\r\n\r\n"
        await asyncio.sleep(one_way_s)
        writer.write(answer)


async def _fetch(port: int, head: bytes) -> bytes:
    reader, writer = await asyncio.open_connection(_HOST, port)
    with contextlib.closing(writer):
        writer.write(head)
        return await reader.read()


async def _serve(switches: dict[str, dict[str, float]]) -> None:
    servers = [
        await asyncio.start_server(partial(_pass_on, round_trips_ms), _HOST, int(port))
        for port, round_trips_ms in switches.items()
    ]
    await asyncio.gather(*(server.serve_forever() for server in servers))


if __name__ == "__main__":
    asyncio.run(_serve(json.loads(sys.argv[1])))
