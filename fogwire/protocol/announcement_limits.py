"""The limits on VMIs, zones and services, which the broker and a node both hold to."""

from collections.abc import Mapping, Sequence
from typing import Literal

from fogwire.errors import SettingsError
from fogwire.protocol.topics import check_name

MAX_ADDRESS = 256
MAX_ZONES, MAX_SERVICES = 512, 128
"""In a region, and so on a node. Each is twice what a city needs."""
MAX_RESERVATIONS, MAX_PATTERN_CHARACTERS = 64, 128


def objection_to_vmi(name: str, address: str | None) -> str | None:
    """The limits on a VMI's name and address, whether it is configured or announced."""
    if not (1 <= len(name) <= 64 and name.isprintable()):
        return f"{name[:80]!r} cannot name a VMI: use 1 to 64 printable characters"
    if address is not None and not (len(address) <= MAX_ADDRESS and address.isprintable()):
        return f"the address must be at most {MAX_ADDRESS} printable characters"
    return None


def objection_to_table(table: Mapping[str, object], what: Literal["zone", "service"]) -> str | None:
    """The limits on delays by zone or by service, whether they are configured or announced."""
    most = MAX_ZONES if what == "zone" else MAX_SERVICES
    if not 1 <= len(table) <= most:
        return f"a table must have from 1 to {most} {what}s, not {len(table):,}"
    try:
        for name in table:
            check_name(name, what)
    except SettingsError as error:
        return str(error)
    return None


def objection_to_reservation(patterns: Sequence[str]) -> str | None:
    if len(patterns) > MAX_RESERVATIONS:
        return f"reserved_for has {len(patterns):,} patterns; the limit is {MAX_RESERVATIONS}"
    if not all(
        1 <= len(each) <= MAX_PATTERN_CHARACTERS and each.isprintable() for each in patterns
    ):
        return f"each of reserved_for must be 1 to {MAX_PATTERN_CHARACTERS} printable characters"
    return None
