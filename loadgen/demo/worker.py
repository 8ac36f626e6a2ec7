"""The live demonstration's worker: a small HTTP server that takes a set time over each job.

`fognode` starts one for each lease. Given a port as its argument, it instead serves samples of
each service's work there, for `fognode` to time. The work is a sleep, whose length is in
`work.json`. It is run as a script, and imports little, so that it starts quickly.
"""

import json
import os
import socket
import sys
import threading
import time


def _work(service: str) -> None:
    with open("work.json", "rb") as file:  # noqa: PTH123 (pathlib is slow to import)
        time.sleep(json.load(file)[service] / 1000)


def _answer(connection: socket.socket, service: str | None, token: str | None) -> None:
    with connection, connection.makefile("r", encoding="latin-1") as request:
        head = []
        while line := request.readline().strip():
            head.append(line)
        if not head:
            return
        # Only the gateway and the node know a lease's id, so it serves as the gateway's token.
        allowed = token is None or f"Authorization: Bearer {token}" in head
        if allowed:
            _work(service or head[0].split()[1].removeprefix("/"))
        status = b"200 OK" if allowed else b"403 Forbidden"
        answer = b"HTTP/1.0 %b\r\nWorker-Pid: %d\r\nContent-Length: 0\r\n\r\n"
        connection.sendall(answer % (status, os.getpid()))


def _serve(port: int, service: str | None = None, token: str | None = None) -> None:
    def answer(connection: socket.socket) -> None:
        try:  # noqa: SIM105 (so is contextlib)
            _answer(connection, service, token)
        except OSError:
            pass

    with socket.create_server(("127.0.0.1", port)) as listener:
        while True:
            threading.Thread(target=answer, args=(listener.accept()[0],), daemon=True).start()


if __name__ == "__main__":
    if len(sys.argv) > 1:
        _serve(int(sys.argv[1]))
    else:
        own_port = int(os.environ["FOG_ADDRESS"].rpartition(":")[2])
        _serve(own_port, os.environ["FOG_SERVICE"], os.environ["FOG_LEASE_ID"])
