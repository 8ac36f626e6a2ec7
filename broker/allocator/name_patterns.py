"""Matching a gateway's name against thousands of shell patterns, without trying each.

Sorted, the patterns that begin alike stand together, so the list serves as a tree that costs
nothing to build. A search follows only the beginnings that still fit the name.
"""

import re
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from fnmatch import fnmatchcase
from functools import lru_cache

_NAMES_REMEMBERED = 10_000
"""A gateway for each VMI of the largest fleet."""
_SET = re.compile(r"\[!?+\]?+[^\]]*\]")


class NamePatterns:
    """Each is a name, or a pattern with `*`, `?` and `[abc]`."""

    def __init__(self, patterns: Sequence[str]) -> None:
        self._places = {pattern: place for place, pattern in reversed(list(enumerate(patterns)))}
        self._sorted = sorted(self._places)
        self.first_match = lru_cache(maxsize=_NAMES_REMEMBERED)(self._first_match)

    def _first_match(self, name: str) -> int | None:
        """The place in the list of the first pattern that the name matches."""
        found = [stem for stem in self._stems_matching(name) if stem in self._places]
        for pattern in sorted(found, key=self._places.__getitem__):
            # The search also reads a `[` as itself, which it is only if nothing closes it.
            if "[" not in pattern or pattern == name or fnmatchcase(name, pattern):
                return self._places[pattern]
        return None

    def _stems_matching(self, name: str) -> set[str]:
        """The beginnings of patterns that match the whole name."""
        stems = self._with_stars({""})
        for letter in name:
            longer = {stem for stem in stems if stem.endswith("*")}
            for stem in stems:
                sets = (each for each in self._sets_after(stem) if fnmatchcase(letter, each))
                longer.update(filter(self._begins, (stem + part for part in (letter, "?", *sets))))
            if not (stems := self._with_stars(longer)):
                break
        return stems

    def _with_stars(self, stems: set[str]) -> set[str]:
        for stem in list(stems):
            while self._begins(stem := f"{stem}*"):
                stems.add(stem)
        return stems

    def _sets_after(self, stem: str) -> Iterator[str]:
        place = bisect_left(self._sorted, f"{stem}[")
        while place < len(self._sorted) and self._sorted[place].startswith(f"{stem}["):
            if found := _SET.match(self._sorted[place], len(stem)):
                yield found[0]
                # `^` is the character after `]`, so this passes all that have the same set.
                place = bisect_left(self._sorted, f"{stem}{found[0][:-1]}^")
            else:
                place += 1

    def _begins(self, stem: str) -> bool:
        place = bisect_left(self._sorted, stem)
        return place < len(self._sorted) and self._sorted[place].startswith(stem)
