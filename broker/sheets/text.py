"""Opening a text file, whatever it was saved as, and passing its text on safely."""

import codecs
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

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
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
                text = io.TextIOWrapper(raw, _encoding(head, encoding), errors="surrogateescape")
            except (LookupError, ValueError):
                raise BadInputError(f"{path}: {encoding!r} is not a text encoding") from None
            with text:
                yield text
    except OSError as error:
        raise BadInputError(f"{path}: cannot be read: {error.strerror or error}") from None
    except (UnicodeError, EOFError, zlib.error, csv.Error) as error:
        raise BadInputError(f"{path}: the file is damaged or cut short: {error}") from None


def _encoding(head: bytes, given: str | None) -> str:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if given:
        return given
    # ASCII in UTF-16 has a zero in every other byte.
    if head[1::2].count(0) > len(head) / 4:
        return "utf-16-le"
    if head[0::2].count(0) > len(head) / 4:
        return "utf-16-be"
    return "utf-8"


def without_formulas(cell: str) -> str:
    """An apostrophe keeps a spreadsheet from running a user's text as a formula."""
    return _FORMULA.sub(r"\1'", cell)
