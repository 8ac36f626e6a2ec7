"""Opening a text file, whatever it was saved as, and passing its text on safely."""

import csv
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from broker.errors import BadInputError
from fogwire.toml.parsing import encoding_of

_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_GZIP = b"\x1f\x8b"
# Some spreadsheets split cells at semicolons or tabs, whatever the quoting.
_FORMULA = re.compile(r'(^|[;\t\r\n])(?=[\s"]*[=+@-])')


@contextmanager
def open_text(path: Path, encoding: str | None = None) -> Iterator[TextIO]:
    """Open `path` with every kind of line end read as a newline.

    A byte that does not decode becomes a lone surrogate. Legacy code pages agree with UTF-8 on
    ASCII, so such a file reads correctly until one of those bytes lands in a value that is used.
    """
    try:
        with path.open("rb") as file:
            raw = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(_GZIP) else file
            head = raw.peek(512)[:512]
            if head.startswith(_WORKBOOKS):
                raise BadInputError(f"{path}: this is a workbook or an archive: save it as CSV")
            try:
                text = io.TextIOWrapper(raw, encoding_of(head, encoding), errors="surrogateescape")
            except (LookupError, ValueError):
                raise BadInputError(f"{path}: {encoding!r} is not a text encoding") from None
            with text:
                yield text
    except OSError as error:
        raise BadInputError(f"{path}: cannot be read: {error.strerror or error}") from None
    except (UnicodeError, EOFError, zlib.error, csv.Error) as error:
        raise BadInputError(f"{path}: the file is damaged or cut short: {error}") from None


def without_formulas(cell: str) -> str:
    """An apostrophe keeps a spreadsheet from running a user's text as a formula."""
    return _FORMULA.sub(r"\1'", cell)
