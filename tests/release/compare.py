"""What it means to keep a promise: everything that was there still is, and more may be."""

import math

PRICE_TOLERANCE = 1e-6
"""Relative, and the audit's own. Another processor or numpy moves only the last few digits."""


def broken(pinned, today, where=""):
    """A line for each way in which `today` falls short of `pinned`.

    A mapping may gain keys, a list must keep its length, and numbers must be close. Four keys
    hold a list of names, under a rule of their own:

    - `(includes)` may gain names;
    - `(requires)` may lose names, and gain none;
    - `(in order)` may gain names at its end;
    - `(exactly)` may not change.
    """
    if isinstance(pinned, dict) and isinstance(today, dict):
        for key, value in pinned.items():
            if key not in today:
                yield f"{where} {key}: is gone"
            elif key in _RULES:
                if fault := _RULES[key](value, today[key]):
                    yield f"{where}: {fault}"
            else:
                yield from broken(value, today[key], f"{where} {key}")
    elif isinstance(pinned, list) and isinstance(today, list) and len(pinned) == len(today):
        for index, (before, now) in enumerate(zip(pinned, today, strict=True)):
            yield from broken(before, now, f"{where}[{index}]")
    elif not _same(pinned, today):
        yield f"{where}: was {pinned!r}, is {today!r}"


def assert_kept(pinned, today):
    assert pinned, "nothing is pinned"
    faults = list(broken(pinned, today))
    assert not faults, "\n".join([f"{len(faults)} changes from the release:", *faults[:40]])


def _same(pinned, today):
    if type(pinned) is float and type(today) in (int, float):
        return math.isclose(pinned, today, rel_tol=PRICE_TOLERANCE, abs_tol=1e-12)
    return pinned == today


def _includes(before, now):
    lost = [name for name in before if name not in now]
    return lost and f"has lost {lost}"


def _requires(before, now):
    added = [name for name in now if name not in before]
    return added and f"now requires {added}"


def _in_order(before, now):
    return now[: len(before)] != before and f"began with {before}, is {now}"


def _exactly(before, now):
    return now != before and f"was {before}, is {now}"


_RULES = {
    "(includes)": _includes,
    "(requires)": _requires,
    "(in order)": _in_order,
    "(exactly)": _exactly,
}
