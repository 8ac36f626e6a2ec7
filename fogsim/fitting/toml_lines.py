"""Lines of a `demand` table, short enough to read."""

import textwrap
from collections.abc import Iterable


def comment(text: str) -> list[str]:
    return textwrap.wrap(text, 96, initial_indent="# ", subsequent_indent="# ")


def array(key: str, items: Iterable[str]) -> list[str]:
    rows = textwrap.wrap(", ".join(items), 80, break_on_hyphens=False)
    if len(rows) == 1:
        return [f"{key} = [{rows[0]}]"]
    return [f"{key} = [", *(f"    {row}" for row in rows), "]"]
