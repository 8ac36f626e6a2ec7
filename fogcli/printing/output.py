"""Printing: results go to standard output, and everything else to standard error."""

import codecs
import contextlib
import io
import os
import sys
from collections.abc import Iterable, Iterator, Sequence


def escape_what_cannot_be_printed() -> None:
    """For a locale that lacks a name's letters. The escapes are JSON's, so JSON stays valid."""
    codecs.register_error("fogbroker", _escape)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="fogbroker")


def _escape(error: UnicodeError) -> tuple[str, int]:
    import json

    assert isinstance(error, UnicodeEncodeError)
    return json.dumps(error.object[error.start : error.end])[1:-1], error.end


def print_json(result: object) -> None:
    import msgspec

    print(msgspec.json.format(msgspec.json.encode(result), indent=2).decode())


def print_table(headings: Sequence[str], rows: Iterable[Sequence[str]], *, left: int = 0) -> None:
    """Print aligned columns, the first `left` of them flush left. No cell is cut or wrapped."""
    lines = [headings, *rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        cells = (
            cell.ljust(width) if column < left else cell.rjust(width)
            for column, (cell, width) in enumerate(zip(line, widths, strict=True))
        )
        print("  ".join(cells).rstrip())


def note(message: str) -> None:
    print(message, file=sys.stderr)


def printable(text: str) -> str:
    """A client's text, with whatever could steer a terminal spelled out."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


@contextlib.contextmanager
def unless_the_reader_left() -> Iterator[None]:
    """A reader that has had enough, as `head` has, is no failure."""
    try:
        yield
        sys.stdout.flush()
    except BrokenPipeError:
        # Python flushes again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
