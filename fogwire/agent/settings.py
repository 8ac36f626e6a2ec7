"""The agent's file. A mistake in it is reported with its key and its cause."""

import difflib
import os
import re
import socket
import tomllib
import unicodedata
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import urlsplit

from fogwire.errors import SettingsError
from fogwire.protocol.announcement_limits import checked_vmis, objection_to_vmi
from fogwire.protocol.topics import check_name
from fogwire.transport.servers import split_address

_MAX_FILE_BYTES = 1024 * 1024
_MAX_MS = 1e9
_MAX_S = 1e6
_KEYS = (
    *("region", "name", "rtt_ms", "rtt_to", "run", "vmis"),
    *("heartbeat_s", "measure_every_s", "measure_timeout_s"),
    *("stop_grace_s", "drain_timeout_s", "offline_timeout_s"),
)
_VMI_KEYS = ("address", "processing_ms", "probe")

_Value = TypeVar("_Value")


@dataclass(frozen=True)
class VmiSettings:
    """It has either `processing_ms` or `probe`."""

    address: str | None
    processing_ms: float | None
    probe: str | None


@dataclass(frozen=True, kw_only=True)
class Settings:
    folder: Path
    region: str
    name: str
    rtt_ms: float | None
    rtt_to: tuple[str, int] | None
    run: tuple[str, ...] | None
    vmis: dict[str, VmiSettings] | None
    """None leaves the node's VMIs to the broker's configuration."""
    heartbeat_s: float
    measure_every_s: float
    measure_timeout_s: float
    stop_grace_s: float
    drain_timeout_s: float | None
    offline_timeout_s: float | None


def read_settings(
    path: Path, name: str | None = None, environ: Mapping[str, str] = os.environ
) -> Settings:
    """`name` overrides the file's."""
    try:
        return _settings(_Table(_parse(path), "", _KEYS), path, name, environ)
    except SettingsError as error:
        raise SettingsError(f"{path}: {error}") from None


class _Table:
    def __init__(self, values: dict[str, Any], prefix: str, keys: tuple[str, ...]) -> None:
        self.values, self._prefix = values, prefix
        for key in (key for key in values if key not in keys):
            if prefix and key in _KEYS:
                raise self.error(key, "is the node's own key, so put it above the first [table]")
            near = difflib.get_close_matches(key.lower(), keys, n=1)
            advice = f"did you mean {near[0]}?" if near else f"the keys are {', '.join(keys)}"
            raise self.error(_shown(key), f"unknown key; {advice}")

    def error(self, key: str, cause: str) -> SettingsError:
        return SettingsError(f"{self._prefix}{key}: {cause}")

    def refuse_both(self, first: str, second: str) -> None:
        if first in self.values and second in self.values:
            raise self.error(second, f"give either {first} or {second}, not both")

    def number(self, key: str, least: float, most: float) -> float | None:
        if (value := self.values.get(key)) is None:
            return None
        if isinstance(value, bool) or not isinstance(value, int | float):
            raise self.error(key, f"must be a number, with no quotes or unit, not {value!r:.80}")
        if not least <= value <= most:
            raise self.error(key, f"must be from {least:g} to {most:g}, not {value!r:.80}")
        return float(value)

    def text(self, key: str, read: Callable[[str], _Value]) -> _Value | None:
        if (value := self.values.get(key)) is None:
            return None
        if not isinstance(value, str):
            raise self.error(key, f"must be text in quotes, not {value!r:.80}")
        try:
            return read(value)
        except SettingsError as error:
            raise self.error(key, str(error)) from None


def _parse(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            saved = file.read(_MAX_FILE_BYTES + 1)
        if len(saved) > _MAX_FILE_BYTES:
            raise SettingsError("the file is larger than 1 MiB")
        encoding = "utf-16" if saved[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
        text = saved.decode(encoding).replace("\r\n", "\n").replace("\r", "\n")
        return tomllib.loads(text)
    except OSError as error:
        raise SettingsError(f"cannot read it: {error.strerror}") from None
    except UnicodeDecodeError as error:
        line = saved.count(b"\n", 0, error.start) + 1
        raise SettingsError(f"line {line} is not UTF-8; save the file as UTF-8") from None
    except tomllib.TOMLDecodeError as error:
        raise SettingsError(f"not valid TOML: {error}{_odd_character(text, str(error))}") from None
    except SettingsError:
        raise
    except (RecursionError, ValueError) as error:
        raise SettingsError(f"cannot be read: {error}") from None


def _odd_character(text: str, complaint: str) -> str:
    """Text pasted from a web page has spaces and quotes that only look like the plain ones."""
    if place := re.search(r"line (\d+), column (\d+)", complaint):
        found = text.split("\n")[int(place[1]) - 1][int(place[2]) - 1 :][:1]
        if not found.isascii():
            return f"; there is a {unicodedata.name(found, ascii(found)).lower()} there"
    return ""


def _settings(top: _Table, path: Path, name: str | None, environ: Mapping[str, str]) -> Settings:
    region = top.text("region", lambda text: check_name(text, "region"))
    if region is None:
        raise top.error("region", 'is missing; name the node\'s region, as in region = "plant"')
    written_name = top.text("name", lambda text: check_name(text, "node"))
    try:
        node = check_name((name or written_name or socket.gethostname()).partition(".")[0], "node")
    except SettingsError as error:
        raise top.error("name", str(error)) from None
    host = environ.get("FOGNODE_HOST") or socket.gethostname()

    def fill(text: str) -> str:
        return text.replace("{name}", node).replace("{host}", f"[{host}]" if ":" in host else host)

    top.refuse_both("rtt_ms", "rtt_to")
    stop_grace_s = top.number("stop_grace_s", 0, _MAX_S)
    return Settings(
        folder=path.absolute().parent,
        region=region,
        name=node,
        rtt_ms=top.number("rtt_ms", 0, _MAX_MS),
        rtt_to=top.text("rtt_to", lambda text: split_address(fill(text), repr(text[:80]))),
        run=_command(top),
        vmis=_vmis(top, fill),
        heartbeat_s=top.number("heartbeat_s", 0.01, _MAX_S) or 2.0,
        measure_every_s=top.number("measure_every_s", 0.01, _MAX_S) or 1.0,
        measure_timeout_s=top.number("measure_timeout_s", 0.01, _MAX_S) or 2.0,
        stop_grace_s=5.0 if stop_grace_s is None else stop_grace_s,
        drain_timeout_s=top.number("drain_timeout_s", 0, _MAX_S),
        offline_timeout_s=top.number("offline_timeout_s", 0, _MAX_S),
    )


def _command(top: _Table) -> tuple[str, ...] | None:
    if (words := top.values.get("run")) is None:
        return None
    if not (isinstance(words, list) and words and words[0]):
        raise top.error("run", 'must be a list such as ["python", "worker.py"]; no shell reads it')
    for word in words:
        if not isinstance(word, str) or "\0" in word:
            raise top.error("run", f"each word must be text in quotes, with no NUL: {word!r:.80}")
    return tuple(words)


def _vmis(top: _Table, fill: Callable[[str], str]) -> dict[str, VmiSettings] | None:
    if (tables := top.values.get("vmis")) is None:
        return None
    if not (isinstance(tables, dict) and tables):
        raise top.error("vmis", "give each VMI a table of its own, such as [vmis.a]")
    vmis = {name: _vmi(top, name, values, fill) for name, values in tables.items()}
    # A measured time may have this many digits, and the announcement must fit then too.
    checked_vmis(
        {
            name: {"processing_ms": vmi.processing_ms or 123456.789, "address": vmi.address}
            for name, vmi in vmis.items()
        }
    )
    return vmis


def _vmi(top: _Table, name: str, values: object, fill: Callable[[str], str]) -> VmiSettings:
    key = f"vmis.{_shown(name)}"
    if cause := objection_to_vmi(name, None):
        raise top.error(key, cause)
    values = values if isinstance(values, dict) else {"processing_ms": values}
    table = _Table(values, f"{key}.", _VMI_KEYS)
    table.refuse_both("processing_ms", "probe")
    vmi = VmiSettings(
        table.text("address", fill),
        table.number("processing_ms", 0, _MAX_MS),
        table.text("probe", lambda text: _checked_url(fill(text))),
    )
    if cause := objection_to_vmi(name, vmi.address):
        raise table.error("address", cause)
    if vmi.processing_ms is None and vmi.probe is None:
        raise top.error(key, "give its processing_ms, or a probe to time")
    if vmi.processing_ms == 0 and not (top.values.get("rtt_ms") or "rtt_to" in top.values):
        raise table.error("processing_ms", "must be over 0 where the node has no round trip")
    return vmi


def _checked_url(url: str) -> str:
    try:
        parts = urlsplit(url)
        if parts.username is not None:
            raise SettingsError("a probe's URL cannot hold a user or a password")
        is_plain = url.isascii() and url.isprintable() and " " not in url
        if is_plain and parts.scheme in ("http", "https") and parts.hostname and parts.port != 0:
            parts.hostname.encode("idna")
            return url
    except SettingsError:
        raise
    except ValueError:
        pass
    raise SettingsError(f"{url[:80]!r} must be a URL such as http://127.0.0.1:8001/sample")


def _shown(key: str) -> str:
    return key if key.isprintable() and 0 < len(key) <= 80 else repr(key[:80])
