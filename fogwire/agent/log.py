"""The agent's log, which never holds the agent up, even if no one reads it."""

import contextlib
import logging
import os
import queue
import select
import sys
import threading

_MAX_WAITING_LINES = 10_000
"""About a megabyte. Past it, lines are dropped and counted."""
_FLUSH_S = 1.0
"""A reader that keeps up needs a moment for the last lines, and a stop must not wait longer."""


def start_log() -> None:
    # The journal stamps each line by itself.
    stamp = "" if "JOURNAL_STREAM" in os.environ else "%(asctime)s "
    logging.basicConfig(
        format=f"{stamp}%(levelname)s %(message)s", level=logging.CRITICAL, handlers=[_output]
    )
    logging.captureWarnings(True)
    for name in ("fognode", "fogwire", "asyncio", "py.warnings"):
        logging.getLogger(name).setLevel(logging.INFO)
    _output.writer.start()


def say(line: str) -> None:
    """A line with no stamp or level, after those that are waiting."""
    _output.put(line)


class _Output(logging.Handler):
    """A thread writes the lines. It holds no lock of `sys.stderr`, so it cannot block an exit."""

    def __init__(self) -> None:
        super().__init__()
        self.writer = threading.Thread(target=self._write, daemon=True)
        self._waiting: queue.SimpleQueue[str | None] = queue.SimpleQueue()
        self._dropped = 0

    def emit(self, record: logging.LogRecord) -> None:
        self.put(self.format(record))

    def put(self, line: str) -> None:
        if self._waiting.qsize() >= _MAX_WAITING_LINES:
            self._dropped += 1
            return
        if self._dropped:
            self._waiting.put(f"WARNING {self._dropped:,} lines were dropped: no one read the log")
            self._dropped = 0
        self._waiting.put(line)

    def close(self) -> None:
        """`logging` calls this as the process exits."""
        if self.writer.is_alive():
            self._waiting.put(None)
            self.writer.join(_FLUSH_S)
        super().close()

    def _write(self) -> None:
        while (line := self._waiting.get()) is not None and sys.stderr is not None:
            left = f"{line}\n".encode(sys.stderr.encoding, "backslashreplace")
            with contextlib.suppress(OSError):
                while left:
                    # A worker shares this file, and may have set it not to block.
                    select.select([], [sys.stderr.fileno()], [])
                    left = left[os.write(sys.stderr.fileno(), left) :]


_output = _Output()
