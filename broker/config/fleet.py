"""A region's VMIs, from its `nodes` tables or from a fleet file."""

import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path

from broker.config.model import MAX_VMIS, Vmi, fastest_first
from broker.config.section import Section
from broker.errors import BadInputError, has_undecoded_bytes, quoted
from broker.sheets.format import SheetFormat
from broker.sheets.header import Column
from broker.sheets.numbers import favoured_decimal, read_durations
from broker.sheets.sheet import open_sheet
from fogwire.protocol.announcement_limits import objection_to_vmi

MIN_DELAY_MS = 1e-6
MAX_DELAY_MS = 1e9
FLEET_KEYS = ("nodes", "fleet", "fleet_encoding", "fleet_decimal", "other_delay_ms")
NODE_KEYS = ("rtt_ms", "vmis")
VMI_KEYS = ("processing_ms", "address")

_NODE = Column("node", ("node", "nodename", "nodeid", "fognode"), required=True)
_VMI = Column("vmi", ("vmi", "vminame", "vmiid", "vm"), required=True)
_RTT = Column("rtt_ms", ("rtt", "roundtrip", "roundtriptime"), required=True, unit="ms")
_PROCESSING = Column("processing_ms", ("processing", "processingtime"), required=True, unit="ms")
_ADDRESS = Column("address", ("address", "vmiaddress"))
_COLUMNS = (_NODE, _VMI, _RTT, _PROCESSING, _ADDRESS)


def check_name(name: str, kind: str) -> None:
    """Region and node names become parts of topics and labels."""
    if not re.fullmatch(r"[A-Za-z0-9_-]{1,64}", name):
        raise BadInputError(
            f"{quoted(name)} cannot name a {kind}: use 1 to 64 of A-Z, a-z, 0-9, '_' and '-'"
        )


def fleet_path(region: Section) -> Path | None:
    name = region.text("fleet", "fleet.csv")
    if name is not None and not (name and name.isprintable()):
        raise region.error("fleet", f"{quoted(name)} is not a file's name")
    # Links are left unresolved: a mounted ConfigMap changes by swapping one.
    return None if name is None else region.path.parent / name


def read_vmis(region: Section, other_ms: float, *, open_fleet: bool) -> tuple[Vmi, ...]:
    nodes, path = region.table("nodes"), fleet_path(region)
    if path is None:
        for key in ("fleet_encoding", "fleet_decimal"):
            if key in region:
                raise region.error(key, "has no use without `fleet`")
        if open_fleet and not (nodes and nodes.values):
            return ()
        advice = 'list the nodes, or say fleet = "fleet.csv", or open_fleet = true'
        nodes = region.require("nodes", nodes, advice)
        vmis = list(_listed_vmis(nodes, other_ms))
        if not 1 <= len(vmis) <= MAX_VMIS:
            raise region.error("nodes", f"must have 1 to {MAX_VMIS:,} VMIs, not {len(vmis):,}")
        return fastest_first(vmis)
    if nodes is not None:
        raise region.error("fleet", "a region has either `fleet` or `nodes`, not both")
    form = SheetFormat(
        encoding=region.text("fleet_encoding", "cp1252"),
        decimal=region.choice("fleet_decimal", ("point", "comma")),
        spelling='fleet_{name} = "{value}"',
    )
    with region.blame("fleet"):
        return fastest_first(_filed_vmis(path, form, other_ms))


def check_vmi(name: str, delay_ms: float, address: str | None) -> None:
    """The limits on a VMI, whether it is configured or announced."""
    if cause := objection_to_vmi(name, address):
        raise BadInputError(cause)
    if not MIN_DELAY_MS <= delay_ms <= MAX_DELAY_MS:
        raise BadInputError(
            f"the VMI's whole delay must be between {MIN_DELAY_MS:g} and {MAX_DELAY_MS:g} ms, "
            f"not {delay_ms:g}"
        )


def whole_delay_ms(*parts_ms: float) -> float:
    # Unrounded, 0.1 + 0.2 would miss a deadline of 0.3 ms, and equal VMIs would differ in speed.
    return float(f"{sum(parts_ms):.12g}")


def _vmi(node: str, name: str, rtt_ms: float, rest_ms: float, address: str | None) -> Vmi:
    delay_ms = whole_delay_ms(rtt_ms, rest_ms)
    check_vmi(name, delay_ms, address)
    return Vmi(node, name, delay_ms, address or None, rtt_ms)


def _listed_vmis(nodes: Section, other_ms: float) -> Iterator[Vmi]:
    for node_name in nodes.values:
        with nodes.blame(node_name):
            check_name(node_name, "node")
        node = nodes.require(node_name, nodes.table(node_name), "describe the node")
        node.allow(NODE_KEYS, {})
        rtt_ms = node.require(
            "rtt_ms", node.number("rtt_ms", 0, MAX_DELAY_MS), "give the node's round trip in ms"
        )
        vmis = node.table("vmis")
        if vmis is None or not vmis.values:
            raise node.error("vmis", "give each VMI's processing time in ms, as in { a = 0.25 }")
        for name in vmis.values:
            processing_ms, address = _processing_and_address(vmis, name)
            with vmis.blame(name):
                vmi = _vmi(node_name, name, rtt_ms, processing_ms + other_ms, address)
            yield vmi


def _processing_and_address(vmis: Section, name: str) -> tuple[float, str | None]:
    vmi = vmis.table(name) if isinstance(vmis.values[name], dict) else None
    if vmi is None:
        return vmis.number(name, 0, MAX_DELAY_MS) or 0.0, None
    vmi.allow(VMI_KEYS, {})
    processing_ms = vmi.require(
        "processing_ms", vmi.number("processing_ms", 0, MAX_DELAY_MS), "give the VMI's time in ms"
    )
    return processing_ms, vmi.text("address", "http://edge-1:8001")


def _filed_vmis(path: Path, form: SheetFormat, other_ms: float) -> Iterator[Vmi]:
    lines: dict[tuple[str, str], int] = {}
    addresses: list[str] = []
    with open_sheet(path, _COLUMNS, form, max_rows=MAX_VMIS) as sheet:
        rtts = read_durations(sheet, _RTT, 0, MAX_DELAY_MS)
        processing = read_durations(sheet, _PROCESSING, 0, MAX_DELAY_MS)
        for line, (node, name, rtt_cell, processing_cell, address) in sheet.rows():
            if not (node and name):
                raise sheet.error(line, f"{'vmi' if node else 'node'} is empty")
            for text in filter(has_undecoded_bytes, (name, address)):
                raise sheet.error(
                    line,
                    f"the text {quoted(text)} is not {form.encoding or 'UTF-8'}. Save the file as "
                    f"UTF-8, or give its code page, as in {form.setting('encoding', 'cp1252')}",
                )
            name = unicodedata.normalize("NFC", name).replace("\u00a0", " ")
            if (first := lines.setdefault((node, name), line)) != line:
                raise sheet.error(line, f"{quoted(node)} has {quoted(name)} on line {first} too")
            addresses.append(address)
            rtts.add(line, rtt_cell)
            processing.add(line, processing_cell)
    decimal = favoured_decimal(sheet, (rtts, processing))
    for ((node, name), line), rtt_ms, processing_ms, address in zip(
        lines.items(), rtts.settle(decimal), processing.settle(decimal), addresses, strict=True
    ):
        try:
            check_name(node, "node")
            yield _vmi(node, name, rtt_ms, processing_ms + other_ms, address)
        except BadInputError as error:
            raise sheet.error(line, str(error)) from None
