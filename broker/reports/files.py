"""Output files, with a plain error for a path that cannot be written."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from broker.errors import BadInputError


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise BadInputError(f"{path}: cannot be written: {error.strerror or error}") from None


def check_output(path: Path | None, *others: Path | None) -> None:
    """Fail before a long run, not after it. `others` are the files that it must not replace."""
    if path is None:
        return
    with writing(path):
        for other in filter(None, others):
            if os.path.realpath(path) == os.path.realpath(other):
                raise BadInputError(f"{path}: writing here would replace {other}")
        if not os.path.lexists(path):
            path.touch()
            path.unlink()
        elif not path.is_fifo():
            path.open("a").close()
