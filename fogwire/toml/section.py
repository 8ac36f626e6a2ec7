"""One table of a file, with typed access and errors that name the key."""

import difflib
import json
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from datetime import date, time
from pathlib import Path
from typing import Any, TypeVar

from fogwire.errors import BadInputError, quoted

T = TypeVar("T")
Choice = TypeVar("Choice", bound=str)


def nearest(word: str, known: Collection[str]) -> str | None:
    close = difflib.get_close_matches(word[:100].lower(), known, n=1, cutoff=0.5)
    return close[0] if close else None


def describe(value: object) -> str:
    match value:
        case str():
            return f"the text {quoted(value)}"
        case dict():
            return "a table"
        case list():
            return "a list"
        case date() | time():
            return value.isoformat()
        case int() if abs(value) > 1e30:
            return "a number this large"
        case _:
            return str(value).lower()


def to_number(value: object, least: float, most: float) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise BadInputError(f"must be a number, not {describe(value)}")
    if not least <= value <= most:
        raise BadInputError(f"must be between {least:g} and {most:g}, not {describe(value)}")
    return float(value)


def to_text(value: object, example: str) -> str:
    if not isinstance(value, str):
        raise BadInputError(f'must be text in quotes, such as "{example}", not {describe(value)}')
    return value


class Section:
    """The methods that read a key return None where it is absent."""

    def __init__(self, path: Path, values: dict[str, Any], keys: tuple[str, ...] = ()) -> None:
        self.path = path
        self.values = values
        self._keys = keys

    def __contains__(self, key: str) -> bool:
        return key in self.values

    def error(self, key: str, cause: str) -> BadInputError:
        dotted = ".".join(
            part if re.fullmatch(r"[\w-]{1,80}", part, re.ASCII) else json.dumps(part[:80])
            for part in (*self._keys, key)
        )
        return BadInputError(f"{self.path}: {dotted}: {cause}")

    @contextmanager
    def blame(self, key: str) -> Iterator[None]:
        try:
            yield
        except BadInputError as error:
            raise self.error(key, str(error)) from None

    def allow(self, known: Collection[str], elsewhere: dict[str, str]) -> None:
        """Refuse any other key. `elsewhere` has other known keys' tables, with "" for the top."""
        for key in self.values:
            if key in known:
                continue
            if key in elsewhere:
                home = f"under [{elsewhere[key]}]" if elsewhere[key] else "above the first [table]"
                raise self.error(key, f"this key belongs {home}")
            if close := nearest(key, known):
                raise self.error(key, f"unknown key; did you mean {close!r}?")
            raise self.error(key, f"unknown key; the keys here are {', '.join(known)}")

    def require(self, key: str, value: T | None, example: str) -> T:
        if value is None:
            raise self.error(key, f"missing; {example}")
        return value

    def read(self, key: str, convert: Callable[[Any], T]) -> T | None:
        with self.blame(key):
            return convert(self.values[key]) if key in self.values else None

    def table(self, key: str) -> "Section | None":
        value = self.values.get(key)
        if value is not None and not isinstance(value, dict):
            raise self.error(key, f"must be a table, not {describe(value)}")
        return None if value is None else Section(self.path, value, (*self._keys, key))

    def number(self, key: str, least: float, most: float) -> float | None:
        return self.read(key, lambda value: to_number(value, least, most))

    def count(self, key: str, most: int) -> int | None:
        number = self.number(key, 1, most)
        if number is not None and not number.is_integer():
            raise self.error(key, f"must be a whole number, not {number}")
        return None if number is None else int(number)

    def text(self, key: str, example: str) -> str | None:
        return self.read(key, lambda value: to_text(value, example))

    def flag(self, key: str) -> bool | None:
        value = self.values.get(key)
        if value is not None and not isinstance(value, bool):
            raise self.error(key, f"must be true or false, without quotes, not {describe(value)}")
        return value

    def choice(self, key: str, choices: Sequence[Choice]) -> Choice | None:
        value = self.values.get(key)
        if value is not None and value not in choices:
            listed = " or ".join(f'"{choice}"' for choice in choices)
            raise self.error(key, f"must be {listed}, not {describe(value)}")
        return value

    def items(self, key: str, convert: Callable[[Any], T], most: int) -> tuple[T, ...] | None:
        """A list of values. One value alone counts as a list of one."""
        if key not in self.values:
            return None
        values = self.values[key]
        if not isinstance(values, list):
            with self.blame(key):
                return (convert(values),)
        if not 1 <= len(values) <= most:
            raise self.error(key, f"must have from 1 to {most:,} items, not {len(values):,}")
        converted = []
        for position, value in enumerate(values, start=1):
            try:
                converted.append(convert(value))
            except BadInputError as error:
                raise self.error(key, f"item {position}: {error}") from None
        return tuple(converted)
