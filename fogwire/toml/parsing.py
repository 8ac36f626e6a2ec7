"""From a TOML file as it was saved or pasted to its values."""

import codecs
import re
import tomllib
import unicodedata
from pathlib import Path

from fogwire.errors import BadInputError, quoted
from fogwire.toml.section import Section

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
# tomllib's time and memory grow with the square of a dotted key's length.
_LONG_DOTTED_KEY = re.compile(
    r"""^[ \t\[]*+(?:(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+\.[ \t]*+){32}""", re.M
)


def encoding_of(head: bytes, given: str | None = None) -> str:
    """A text file's encoding, from its first bytes. A byte order mark outranks `given`."""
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


def parse_toml(path: Path, text: str) -> Section:
    """The top of the file at `path`, whose lines end in newlines."""
    # Text pasted from a web page brings no-break spaces, and the fence around its code.
    text = re.sub(r"(?m)^```\w*$", "", text.replace("\u00a0", " "))
    try:
        if _LONG_DOTTED_KEY.search(text):
            raise RecursionError
        return Section(path, tomllib.loads(text))
    except RecursionError:
        raise BadInputError(f"{path}: its keys or values are nested too deeply") from None
    except ValueError as error:
        complaint = str(error)
        raise BadInputError(
            f"{path}: not valid TOML: {complaint[:200]}: {_place_of(complaint, text)}"
        ) from None


def _place_of(complaint: str, text: str) -> str:
    """The line at fault, and the name of a quote or a dash that only looks like the plain one."""
    place = re.search(r"at line (\d+), column (\d+)", complaint)
    if place is None:
        return quoted(text.rstrip().rpartition("\n")[2].strip())
    line = text.split("\n")[int(place[1]) - 1]
    found = line[int(place[2]) - 1 :][:1]
    name = "" if found.isascii() else unicodedata.name(found, "").lower()
    return quoted(line.strip()) + (name and f"; there is a {name} there")
