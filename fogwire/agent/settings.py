"""The agent's file. A mistake in it is reported with its key and its cause."""

import os
import socket
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, TypeVar

from fogwire.agent.addresses import Endpoint, checked_probe, endpoint_of, node_name
from fogwire.agent.processes import objection_to_program
from fogwire.errors import BadInputError, quoted
from fogwire.messages import DEFAULT_SERVICE
from fogwire.nodes.announcement import NodeAnnouncement
from fogwire.protocol.announcement_limits import (
    MAX_RESERVATIONS,
    objection_to_reservation,
    objection_to_table,
    objection_to_vmi,
)
from fogwire.protocol.topics import check_name
from fogwire.toml.parsing import encoding_of, parse_toml
from fogwire.toml.section import Section, describe, to_number, to_text
from fogwire.transport.servers import split_address

NODE_KEYS = (
    *("region", "name", "rtt_ms", "rtt_to", "run", "vmis", "ready_when", "start_timeout_s"),
    *("heartbeat_s", "measure_every_s", "measure_timeout_s"),
    *("stop_grace_s", "drain_timeout_s", "offline_timeout_s"),
)
VMI_KEYS = ("address", "processing_ms", "probe", "reserved_for")
EVERY = ""
"""In place of a zone or a service: a plain round trip, or a plain `run`, is for all of them."""

_MAX_FILE_BYTES = 1024 * 1024
_MAX_MS = 1e9
_MAX_S = 1e6
_MAX_WORDS = 10_000
_LONGEST_READING_MS = 123456.789
"""A measured time may have this many digits, and the announcement must fit then too."""

_Value = TypeVar("_Value")
_Measured = TypeVar("_Measured")
_ReadyWhen = Literal["started", "listening"]
_READY_WHEN: tuple[_ReadyWhen, ...] = ("started", "listening")
_Fill = Callable[[object, str], str]


@dataclass(frozen=True)
class VmiSettings:
    address: str | None
    services: dict[str, float | str]
    """The processing time of each in ms, or the URL of its probe."""
    reserved_for: tuple[str, ...] = ()

    def announced(self, services_ms: dict[str, float]) -> dict[str, object]:
        """A VMI that names no service has a plain time, which a broker of any release takes."""
        is_plain = list(services_ms) == [DEFAULT_SERVICE]
        return {
            "processing_ms": services_ms[DEFAULT_SERVICE] if is_plain else services_ms,
            "address": self.address,
            "reserved_for": self.reserved_for,
        }


@dataclass(frozen=True, kw_only=True)
class Settings:
    folder: Path
    region: str
    name: str
    zones: dict[str, float | Endpoint | str]
    """The round trip from each in ms, or the endpoint or the URL to time."""
    commands: dict[str, tuple[str, ...]]
    """By service."""
    vmis: dict[str, VmiSettings] | None
    """None leaves the node's VMIs to the broker's configuration."""
    ready_when: _ReadyWhen
    start_timeout_s: float
    heartbeat_s: float
    measure_every_s: float
    measure_timeout_s: float
    stop_grace_s: float
    drain_timeout_s: float | None
    offline_timeout_s: float | None

    def command(self, service: str) -> tuple[str, ...] | None:
        return self.commands.get(service) or self.commands.get(EVERY)


def announced_rtt_ms(zones_ms: dict[str, float]) -> float | dict[str, float] | None:
    return zones_ms.get(EVERY, zones_ms or None)


def read_settings(
    path: Path, name: str | None = None, environ: Mapping[str, str] = os.environ
) -> Settings:
    """`name` overrides the file's."""
    top = parse_toml(path, _text_of(path))
    top.allow(NODE_KEYS, dict.fromkeys(VMI_KEYS, "vmis.NAME"))
    region = top.read("region", lambda value: check_name(to_text(value, "plant"), "region"))
    written_name = top.read("name", lambda value: check_name(to_text(value, "edge-1"), "node"))
    with top.blame("name"):
        node = node_name(name or written_name or socket.gethostname())
    host = environ.get("FOGNODE_HOST") or socket.gethostname()

    def fill(value: object, example: str) -> str:
        text = to_text(value, example).replace("{name}", node)
        return text.replace("{host}", f"[{host}]" if ":" in host else host)

    def to_target(value: object) -> Endpoint | str:
        text = fill(value, "switch-a:443")
        return checked_probe(text) if "://" in text else split_address(text, quoted(text))

    folder, stop_grace_s = path.absolute().parent, top.number("stop_grace_s", 0, _MAX_S)
    settings = Settings(
        folder=folder,
        region=top.require("region", region, 'name the node\'s region, as in region = "plant"'),
        name=node,
        zones=_delays(top, "zone", "rtt_ms", "rtt_to", to_target),
        commands=_each(top, "run", "service", EVERY, lambda value: _to_command(value, folder)),
        vmis=_vmis(top, fill),
        ready_when=top.choice("ready_when", _READY_WHEN) or "started",
        start_timeout_s=top.number("start_timeout_s", 0.01, _MAX_S) or 30.0,
        heartbeat_s=top.number("heartbeat_s", 0.01, _MAX_S) or 2.0,
        measure_every_s=top.number("measure_every_s", 0.01, _MAX_S) or 1.0,
        measure_timeout_s=top.number("measure_timeout_s", 0.01, _MAX_S) or 2.0,
        stop_grace_s=5.0 if stop_grace_s is None else stop_grace_s,
        drain_timeout_s=top.number("drain_timeout_s", 0, _MAX_S),
        offline_timeout_s=top.number("offline_timeout_s", 0, _MAX_S),
    )
    _check_vmis(top, settings)
    return settings


def _text_of(path: Path) -> str:
    try:
        with path.open("rb") as file:
            saved = file.read(_MAX_FILE_BYTES + 1)
        if len(saved) > _MAX_FILE_BYTES:
            raise BadInputError(f"{path}: the file is larger than 1 MiB")
        # A byte of a legacy code page does no harm in a comment, and is refused in a name.
        text = saved.decode(encoding_of(saved[:512]), "surrogateescape")
    except OSError as error:
        raise BadInputError(f"{path}: cannot be read: {error.strerror}") from None
    except UnicodeError as error:
        raise BadInputError(f"{path}: the file is damaged or cut short: {error}") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _each(
    section: Section,
    key: str,
    by: Literal["zone", "service"],
    plain: str,
    convert: Callable[[Any], _Value],
) -> dict[str, _Value]:
    """A table by zone or by service. One value alone is given the name `plain`."""
    table = section.table(key) if isinstance(section.values.get(key), dict) else None
    if table is None:
        value = section.read(key, convert)
        return {} if value is None else {plain: value}
    if cause := objection_to_table(table.values, by):
        raise section.error(key, cause)
    return {name: table.require(name, table.read(name, convert), "") for name in table.values}


def _delays(
    section: Section,
    by: Literal["zone", "service"],
    stated_key: str,
    measured_key: str,
    convert: Callable[[Any], _Measured],
) -> dict[str, float | _Measured]:
    plain = EVERY if by == "zone" else DEFAULT_SERVICE
    stated = _each(section, stated_key, by, plain, lambda value: to_number(value, 0, _MAX_MS))
    measured = _each(section, measured_key, by, plain, convert)
    for name in measured:
        if name in stated or (stated and EVERY in (name, *stated)):
            which = "" if name == plain else f" for {name}"
            raise section.error(
                measured_key, f"give either {stated_key} or {measured_key}{which}, not both"
            )
    return {**stated, **measured}


def _to_command(words: object, folder: Path) -> tuple[str, ...]:
    if not (isinstance(words, list) and 0 < len(words) <= _MAX_WORDS and words[0]):
        raise BadInputError('must be a list such as ["python", "worker.py"]; no shell reads it')
    for word in words:
        if not isinstance(word, str) or "\0" in word:
            raise BadInputError(f"each word must be text in quotes, with no NUL: {describe(word)}")
    if cause := objection_to_program(words[0], folder):
        raise BadInputError(cause)
    return tuple(words)


def _vmis(top: Section, fill: _Fill) -> dict[str, VmiSettings] | None:
    if "vmis" not in top:
        return None
    if not (
        isinstance(top.values["vmis"], dict) and (tables := top.table("vmis")) and tables.values
    ):
        raise top.error("vmis", "give each VMI a table of its own, such as [vmis.a]")
    return {name: _vmi(tables, name, fill) for name in tables.values}


def _vmi(tables: Section, name: str, fill: _Fill) -> VmiSettings:
    if cause := objection_to_vmi(name, None):
        raise tables.error(name, cause)
    vmi = tables.table(name) if isinstance(tables.values[name], dict) else None
    if vmi is None:
        return VmiSettings(None, {DEFAULT_SERVICE: tables.number(name, 0, _MAX_MS) or 0.0})
    vmi.allow(VMI_KEYS, dict.fromkeys(NODE_KEYS, ""))
    address = vmi.read("address", lambda value: fill(value, "http://edge-1:8001"))
    if cause := objection_to_vmi(name, address):
        raise vmi.error("address", cause)
    patterns = vmi.items("reserved_for", lambda value: to_text(value, "safety-*"), MAX_RESERVATIONS)
    if cause := objection_to_reservation(patterns or ()):
        raise vmi.error("reserved_for", cause)

    def to_probe(value: object) -> str:
        return checked_probe(fill(value, "http://127.0.0.1:8001/sample"))

    if not (services := _delays(vmi, "service", "processing_ms", "probe", to_probe)):
        raise tables.error(name, "give its processing_ms, or a probe to time")
    return VmiSettings(address, services, patterns or ())


def _check_vmis(top: Section, settings: Settings) -> None:
    """Hold the VMIs against the node's own keys, so that each one that is sold can work."""
    listens = settings.ready_when == "listening"
    if listens and not (settings.commands and settings.vmis):
        raise top.error("ready_when", '"listening" needs `run`, and VMIs with addresses')
    tables = top.table("vmis")
    if tables is None or settings.vmis is None:
        return
    for name, vmi in settings.vmis.items():
        if 0 in vmi.services.values() and not (settings.zones and all(settings.zones.values())):
            raise tables.error(name, "processing_ms must be over 0 where there is no round trip")
        if listens and endpoint_of(vmi.address) is None:
            raise tables.error(name, 'ready_when = "listening" needs an address with a port')
        for service in vmi.services:
            if settings.commands and settings.command(service) is None:
                raise top.error("run", f"has no command for {service}, which VMI {name} offers")
    zones_ms = _at_their_longest(settings.zones)
    vmis = {
        name: vmi.announced(_at_their_longest(vmi.services)) for name, vmi in settings.vmis.items()
    }
    try:
        NodeAnnouncement(settings.heartbeat_s, True).change(announced_rtt_ms(zones_ms), vmis, None)
    except BadInputError as error:
        raise BadInputError(f"{top.path}: {error}") from None


def _at_their_longest(delays: Mapping[str, object]) -> dict[str, float]:
    return {
        name: delay if isinstance(delay, float) else _LONGEST_READING_MS
        for name, delay in delays.items()
    }
