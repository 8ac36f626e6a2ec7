"""What a node may announce. It is checked before it is sent, since no answer would say why not."""

from collections.abc import Mapping, Sequence
from typing import Literal

import msgspec

from fogwire.errors import SettingsError
from fogwire.messages import AnnouncedVmi, DelayMs, Draining
from fogwire.protocol.codec import MAX_MESSAGE_BYTES, encode
from fogwire.protocol.topics import check_name

MAX_ADDRESS = 256
MAX_ZONES, MAX_SERVICES = 512, 128
"""In a region, and so on a node. Each is twice what a city needs."""
MAX_RESERVATIONS, MAX_PATTERN_CHARACTERS = 64, 128

Vmis = Mapping[str, float | Mapping[str, object]]
"""Each VMI's processing time in ms, or a mapping with `processing_ms` and `address`."""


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


def checked_rtt_ms(rtt_ms: float) -> float:
    try:
        return float(msgspec.convert(rtt_ms, DelayMs))
    except msgspec.ValidationError as error:
        raise SettingsError(f"rtt_ms: {error}") from None


def checked_vmis(vmis: Vmis) -> dict[str, AnnouncedVmi]:
    checked = {name: _checked_vmi(name, vmi) for name, vmi in vmis.items()}
    longest = Draining(rtt_ms=1 / 3, vmis=checked, connection="x" * 64)
    if (size := len(encode(longest))) > MAX_MESSAGE_BYTES:
        raise SettingsError(
            f"vmis: announcing these {len(checked):,} takes {size:,} bytes, and the limit is "
            f"{MAX_MESSAGE_BYTES:,}; share them among several nodes"
        )
    return checked


def _checked_vmi(name: object, given: float | Mapping[str, object]) -> AnnouncedVmi:
    if not isinstance(name, str):
        raise SettingsError(f"vmis: a VMI's name is text, and {name!r} is not")
    fields = dict(given) if isinstance(given, Mapping) else {"processing_ms": given}
    if unknown := sorted(fields.keys() - set(AnnouncedVmi.__struct_fields__)):
        raise SettingsError(f"VMI {name!r}: {unknown[0]!r} is neither processing_ms nor address")
    try:
        vmi = msgspec.convert(fields, AnnouncedVmi)
    except msgspec.ValidationError as error:
        raise SettingsError(f"VMI {name[:80]!r}: {error}") from None
    if cause := objection_to_vmi(name, vmi.address):
        raise SettingsError(f"VMI {name[:80]!r}: {cause}")
    return vmi
