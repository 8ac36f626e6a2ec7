"""The live demonstration's worker: a small HTTP server that takes a set time over each job.

`fognode` starts one for each lease. Given a port as its argument, it instead serves samples of
the same work there, for `fognode` to time. The work is a sleep, whose length is in `vmis.json`.
It is run as a script, and imports little, so that it starts quickly.
"""

import json
import os
import socket
import sys
import threading
import time


def _vmis() -> dict[str, dict[str, int]]:
    with open("vmis.json", "rb") as file:  # noqa: PTH123 (pathlib is slow to import)
        vmis: dict[str, dict[str, int]] = json.load(file)
    return vmis


def _answer(connection: socket.socket, vmi: str | None, token: str | None) -> None:
    with connection, connection.makefile("r", encoding="latin-1") as request:
        head = []
        while line := request.readline().strip():
            head.append(line)
        if not head:
            return
        path = head[0].split()[1]
        # Only the gateway and the node know a lease's id, so it serves as the gateway's token.
        allowed = token is None or f"Authorization: Bearer {token}" in head
        if allowed and path != "/ready":
            time.sleep(_vmis()[vmi or path.removeprefix("/")]["work_ms"] / 1000)
        status = b"200 OK" if allowed else b"403 Forbidden"
        connection.sendall(b"HTTP/1.0 %b\r\nContent-Length: 0\r\n\r\n" % status)


def _serve(port: int, vmi: str | None = None, token: str | None = None) -> None:
    def answer(connection: socket.socket) -> None:
        try:  # noqa: SIM105 (so is contextlib)
            _answer(connection, vmi, token)
        except OSError:
            pass

    with socket.create_server(("127.0.0.1", port)) as listener:
        while True:
            threading.Thread(target=answer, args=(listener.accept()[0],), daemon=True).start()


if __name__ == "__main__":
    if len(sys.argv) > 1:
        _serve(int(sys.argv[1]))
    else:
        name = os.environ["FOG_VMI"]
        _serve(_vmis()[name]["port"], name, os.environ["FOG_LEASE_ID"])
