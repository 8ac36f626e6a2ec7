"""What a node says of itself. It is checked before it is sent: no answer would say why not."""

from collections.abc import Mapping
from typing import Literal

import msgspec
from msgspec.structs import replace

from fogwire.errors import SettingsError, quoted
from fogwire.messages import (
    DEFAULT_SERVICE,
    MAX_DETAIL_CHARACTERS,
    AnnouncedVmi,
    Delays,
    Draining,
    Up,
)
from fogwire.protocol.announcement_limits import (
    objection_to_reservation,
    objection_to_table,
    objection_to_vmi,
)
from fogwire.protocol.codec import MAX_MESSAGE_BYTES, encode

RoundTrips = float | Mapping[str, float]
"""In ms: one for every zone, or one for each zone that can reach the node."""
Vmis = Mapping[str, float | Mapping[str, object]]
"""Each VMI's processing time in ms, or a mapping with the fields of `AnnouncedVmi`."""
Faults = Mapping[str, str | Mapping[str, str]]
"""By VMI: why it does not work, or why each of some services on it does not."""

_STATED_HEARTBEAT_S = 0.001, 86_400.0
"""What the protocol can carry."""
_LONGEST_CONNECTION_ID = "x" * 64


class NodeAnnouncement:
    def __init__(self, heartbeat_s: float, reports_ready: bool) -> None:
        shortest_s, longest_s = _STATED_HEARTBEAT_S
        self.has_workers = False
        self._vmis: dict[str, AnnouncedVmi] | None = None
        self._faults: Faults | None = None
        self._said = Draining(
            connection=_LONGEST_CONNECTION_ID,
            heartbeat_s=max(heartbeat_s, shortest_s) if heartbeat_s <= longest_s else None,
            reports_ready=reports_ready,
            has_workers=True,
        )
        """The longest heartbeat that it can make."""

    def heartbeat(self, kind: type[Up | Draining], connection: str | None) -> Up | Draining:
        said = replace(self._said, connection=connection, has_workers=self.has_workers)
        return kind(**msgspec.structs.asdict(said))

    def change(self, rtt_ms: RoundTrips | None, vmis: Vmis | None, faults: Faults | None) -> None:
        """What is None stays as it was. Raises `SettingsError`, and then changes nothing."""
        said, listed = replace(self._said, faults=None), self._vmis
        if rtt_ms is not None:
            said = replace(said, rtt_ms=_checked_rtt_ms(rtt_ms))
        if vmis is not None:
            listed = {name: _checked_vmi(name, vmi) for name, vmi in vmis.items()}
        if (size := len(encode(replace(said, vmis=listed)))) > MAX_MESSAGE_BYTES:
            raise SettingsError(
                f"vmis: announcing these {len(listed or ()):,} takes {size:,} bytes, and the "
                f"limit is {MAX_MESSAGE_BYTES:,}; share them among several nodes"
            )
        faults = self._faults if faults is None else _checked_faults(faults)
        said = replace(said, vmis=listed and _working(listed, faults or {}))
        # With `vmis`, no `faults` means none. Without, it means that they are as they were.
        if faults is not None and (faults or listed is None):
            said = _with_faults(said, faults)
        self._said, self._vmis, self._faults = said, listed, faults


def as_detail(text: str) -> str:
    """Cut to length, and without the undecoded bytes that JSON cannot carry."""
    return text[:MAX_DETAIL_CHARACTERS].encode(errors="replace").decode()


def _working(vmis: dict[str, AnnouncedVmi], faults: Faults) -> dict[str, AnnouncedVmi]:
    working = {name: vmi for name, vmi in vmis.items() if name not in faults}
    for name, fault in faults.items():
        if name in vmis and not isinstance(fault, str):
            times_ms = vmis[name].processing_ms
            # Always as a table: to the broker, a fault beside a plain time is the whole VMI's.
            times_ms = times_ms if isinstance(times_ms, dict) else {DEFAULT_SERVICE: times_ms}
            if left_ms := {each: ms for each, ms in times_ms.items() if each not in fault}:
                working[name] = replace(vmis[name], processing_ms=left_ms)
    return working


def _with_faults(said: Draining, faults: Faults) -> Draining:
    """When many VMIs fail at once, their sentences are cut, so that the broker still hears."""
    sentences = [(name, as_detail(_sentence(fault))) for name, fault in faults.items()]
    characters = MAX_DETAIL_CHARACTERS
    while True:
        said = replace(said, faults={name: text[:characters] for name, text in sentences})
        if not sentences or len(encode(said)) <= MAX_MESSAGE_BYTES:
            return said if sentences or said.vmis is None else replace(said, faults=None)
        if characters > 1:
            characters //= 2
        else:
            del sentences[len(sentences) // 2 :]


def _sentence(fault: str | Mapping[str, str]) -> str:
    if isinstance(fault, str):
        return fault
    return "; ".join(
        text if service == DEFAULT_SERVICE else f"{service}: {text}"
        for service, text in fault.items()
    )


def _checked_faults(faults: Faults) -> Faults:
    try:
        checked = msgspec.convert(faults, dict[str, str | dict[str, str]])
    except msgspec.ValidationError as error:
        raise SettingsError(f"faults: {error}") from None
    for name in checked:
        if cause := objection_to_vmi(name, None):
            raise SettingsError(f"faults: {cause}")
    return {name: fault for name, fault in checked.items() if fault != {}}


def _checked_rtt_ms(given: RoundTrips) -> Delays:
    try:
        rtt_ms: Delays = msgspec.convert(given, Delays)
    except msgspec.ValidationError as error:
        raise SettingsError(f"rtt_ms: {error}") from None
    if cause := _objection_to_delays(rtt_ms, "zone"):
        raise SettingsError(f"rtt_ms: {cause}")
    return rtt_ms


def _checked_vmi(name: object, given: float | Mapping[str, object]) -> AnnouncedVmi:
    if not isinstance(name, str):
        raise SettingsError(f"vmis: a VMI's name is text, and {name!r} is not")
    fields = dict(given) if isinstance(given, Mapping) else {"processing_ms": given}
    known = AnnouncedVmi.__struct_fields__
    if unknown := [key for key in fields if key not in known]:
        raise SettingsError(f"VMI {quoted(name)}: {unknown[0]!r} is not one of {', '.join(known)}")
    try:
        vmi = msgspec.convert(fields, AnnouncedVmi)
    except msgspec.ValidationError as error:
        raise SettingsError(f"VMI {quoted(name)}: {error}") from None
    if cause := (
        objection_to_vmi(name, vmi.address)
        or _objection_to_delays(vmi.processing_ms, "service")
        or objection_to_reservation(vmi.reserved_for)
    ):
        raise SettingsError(f"VMI {quoted(name)}: {cause}")
    return vmi


def _objection_to_delays(delays_ms: Delays, by: Literal["zone", "service"]) -> str | None:
    return objection_to_table(delays_ms, by) if isinstance(delays_ms, dict) else None
