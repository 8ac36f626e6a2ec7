"""A region's VMIs, from its `nodes` tables or from a fleet file."""

import re
import unicodedata
from collections.abc import Iterable, Iterator
from pathlib import Path

from broker.config.model import MAX_VMIS, Vmi
from broker.config.section import Section
from broker.errors import BadInputError
from broker.sheets.format import SheetFormat
from broker.sheets.header import Column
from broker.sheets.numbers import favoured_decimal, read_durations
from broker.sheets.sheet import open_sheet
from broker.sheets.text import has_undecoded_bytes, quoted

MIN_DELAY_MS = 1e-6
MAX_DELAY_MS = 1e9
FLEET_KEYS = ("nodes", "fleet", "fleet_encoding", "fleet_decimal", "other_delay_ms")
NODE_KEYS = ("rtt_ms", "vmis")

_NODE = Column("node", ("node", "nodename", "nodeid", "fognode"), required=True)
_VMI = Column("vmi", ("vmi", "vminame", "vmiid", "vm"), required=True)
_RTT = Column("rtt_ms", ("rtt", "roundtrip", "roundtriptime"), required=True, unit="ms")
_PROCESSING = Column("processing_ms", ("processing", "processingtime"), required=True, unit="ms")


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


def read_vmis(region: Section) -> tuple[Vmi, ...]:
    other_ms = region.number("other_delay_ms", 0, MAX_DELAY_MS) or 0.0
    nodes, path = region.table("nodes"), fleet_path(region)
    if path is None:
        for key in ("fleet_encoding", "fleet_decimal"):
            if key in region:
                raise region.error(key, "has no use without `fleet`")
        nodes = region.require("nodes", nodes, 'list the nodes, or say fleet = "fleet.csv"')
        vmis = list(_listed_vmis(nodes, other_ms))
        if not 1 <= len(vmis) <= MAX_VMIS:
            raise region.error("nodes", f"must have 1 to {MAX_VMIS:,} VMIs, not {len(vmis):,}")
        return _fastest_first(vmis)
    if nodes is not None:
        raise region.error("fleet", "a region has either `fleet` or `nodes`, not both")
    form = SheetFormat(
        encoding=region.text("fleet_encoding", "cp1252"),
        decimal=region.choice("fleet_decimal", ("point", "comma")),
        spelling='fleet_{name} = "{value}"',
    )
    with region.blame("fleet"):
        return _fastest_first(_filed_vmis(path, form, other_ms))


def _fastest_first(vmis: Iterable[Vmi]) -> tuple[Vmi, ...]:
    return tuple(sorted(vmis, key=lambda vmi: (vmi.delay_ms, vmi.node, vmi.name)))


def _vmi(node: str, name: str, delay_ms: float) -> Vmi:
    if not (1 <= len(name) <= 64 and name.isprintable()):
        raise BadInputError(f"{quoted(name)} cannot name a VMI: use 1 to 64 printable characters")
    # Unrounded, 0.1 + 0.2 would miss a deadline of 0.3 ms, and equal VMIs would differ in speed.
    delay_ms = float(f"{delay_ms:.12g}")
    if not MIN_DELAY_MS <= delay_ms <= MAX_DELAY_MS:
        raise BadInputError(
            f"the VMI's whole delay must be between {MIN_DELAY_MS:g} and {MAX_DELAY_MS:g} ms, "
            f"not {delay_ms:g}"
        )
    return Vmi(node, name, delay_ms)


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
            processing_ms = vmis.number(name, 0, MAX_DELAY_MS) or 0.0
            with vmis.blame(name):
                vmi = _vmi(node_name, name, rtt_ms + processing_ms + other_ms)
            yield vmi


def _filed_vmis(path: Path, form: SheetFormat, other_ms: float) -> Iterator[Vmi]:
    lines: dict[tuple[str, str], int] = {}
    with open_sheet(path, (_NODE, _VMI, _RTT, _PROCESSING), form, max_rows=MAX_VMIS) as sheet:
        rtts = read_durations(sheet, _RTT, 0, MAX_DELAY_MS)
        processing = read_durations(sheet, _PROCESSING, 0, MAX_DELAY_MS)
        for line, (node, name, rtt_cell, processing_cell) in sheet.rows():
            if not (node and name):
                raise sheet.error(line, f"{'vmi' if node else 'node'} is empty")
            if has_undecoded_bytes(name):
                raise sheet.error(
                    line,
                    f"the name {quoted(name)} is not {form.encoding or 'UTF-8'}. Save the file as "
                    f"UTF-8, or give its code page, as in {form.setting('encoding', 'cp1252')}",
                )
            name = unicodedata.normalize("NFC", name).replace("\u00a0", " ")
            if (first := lines.setdefault((node, name), line)) != line:
                raise sheet.error(line, f"{quoted(node)} has {quoted(name)} on line {first} too")
            rtts.add(line, rtt_cell)
            processing.add(line, processing_cell)
    decimal = favoured_decimal(sheet, (rtts, processing))
    for ((node, name), line), rtt_ms, processing_ms in zip(
        lines.items(), rtts.settle(decimal), processing.settle(decimal), strict=True
    ):
        try:
            check_name(node, "node")
            yield _vmi(node, name, rtt_ms + processing_ms + other_ms)
        except BadInputError as error:
            raise sheet.error(line, str(error)) from None
