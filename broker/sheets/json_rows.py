"""JSON Lines, or a JSON array of objects, as the rows of a table."""

import json
import re
from collections.abc import Callable, Iterator
from typing import Any, TextIO

from broker.errors import BadInputError

_REMARK = r"(?://|#|```)[^\n]*+"
is_json = re.compile(rf'(?:\s|{_REMARK})*+(?:\[\s*+)?\{{\s*+"').match
# Files that were joined end to end may each have a byte-order mark, or brackets of their own.
_BETWEEN_OBJECTS = re.compile(rf"(?:[\s,\[\]\ufeff\x1a\x1e]|{_REMARK}(?:\n|\Z))*+")
# Numbers stay text, so that they are read as those of any other table are.
_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)


def json_rows(
    head: str, rest: TextIO, most_characters: int, error: Callable[[int, str], BadInputError]
) -> Iterator[tuple[int, dict[str, str]]]:
    """Each object's line and cells. A key inside another is named as in `request.time`."""
    text, start, line, more = head, 0, 1, True
    while True:
        if more and len(text) - start < most_characters:
            chunk = rest.read(4 * most_characters)
            text, start, more = text[start:] + chunk, 0, bool(chunk)
        gap = _BETWEEN_OBJECTS.match(text, start)
        assert gap is not None, "it matches nothing too"
        if more and gap[0] and len(text) - gap.end() < most_characters:
            # The chunk may end inside a remark, so only whole lines are passed over.
            passed = gap[0].rfind("\n") + 1 or len(gap[0])
            line, start = line + gap[0].count("\n"), start + passed
            continue
        line, start = line + gap[0].count("\n"), gap.end()
        if start == len(text):
            return
        try:
            value, end = _DECODER.raw_decode(text, start)
            if not isinstance(value, dict):
                raise error(line, "this is not a JSON object, as the first row is")
            cells = dict(_cells(value, ""))
        except json.JSONDecodeError as fault:
            raise error(
                line,
                f"this is not a JSON object of up to {most_characters:,} characters ({fault.msg})",
            ) from None
        except RecursionError:
            raise error(line, "this JSON is nested too deeply") from None
        yield line, cells
        line, start = line + text.count("\n", start, end), end


def _cells(fields: dict[str, Any], prefix: str) -> Iterator[tuple[str, str]]:
    for key, value in fields.items():
        if isinstance(value, dict):
            yield from _cells(value, f"{prefix}{key}.")
        elif isinstance(value, str):
            yield prefix + key, value.strip()
        else:
            yield prefix + key, "" if value is None else json.dumps(value)
