"""A region's VMIs, from its `nodes` tables or from a fleet file."""

import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import Literal

from broker.config.model import MAX_VMIS, RegionConfig, Vmi
from broker.config.vmi_limits import (
    MAX_DELAY_MS,
    check_counts,
    check_delays,
    check_table,
    check_vmi,
    vmi_from,
    with_fleet,
)
from broker.errors import BadInputError, has_undecoded_bytes, quoted
from broker.sheets.format import SheetFormat
from broker.sheets.header import Column
from broker.sheets.numbers import favoured_decimal, read_durations
from broker.sheets.sheet import open_sheet
from fogwire.messages import AnnouncedVmi, Delays
from fogwire.protocol.announcement_limits import MAX_RESERVATIONS
from fogwire.protocol.topics import check_name
from fogwire.toml.section import Section, to_text

FLEET_KEYS = ("nodes", "fleet", "fleet_encoding", "fleet_decimal", "other_delay_ms")
NODE_KEYS = ("rtt_ms", "vmis")
VMI_KEYS = ("processing_ms", "address", "reserved_for")

_NODE = Column("node", ("node", "nodename", "nodeid", "fognode"), required=True)
_VMI = Column("vmi", ("vmi", "vminame", "vmiid", "vm"), required=True)
_RTT = Column("rtt_ms", ("rtt", "roundtrip", "roundtriptime"), required=True, unit="ms")
_PROCESSING = Column("processing_ms", ("processing", "processingtime"), required=True, unit="ms")
_ADDRESS = Column("address", ("address", "vmiaddress"))
_COLUMNS = (_NODE, _VMI, _RTT, _PROCESSING, _ADDRESS)


def fleet_path(region: Section) -> Path | None:
    name = region.text("fleet", "fleet.csv")
    if name is not None and not (name and name.isprintable()):
        raise region.error("fleet", f"{quoted(name)} is not a file's name")
    # Links are left unresolved: a mounted ConfigMap changes by swapping one.
    return None if name is None else region.path.parent / name


def read_fleet(region: Section, config: RegionConfig) -> RegionConfig:
    """The configuration, with its VMIs."""
    nodes, path = region.table("nodes"), fleet_path(region)
    if path is None:
        for key in ("fleet_encoding", "fleet_decimal"):
            if key in region:
                raise region.error(key, "has no use without `fleet`")
        if config.open_fleet and not (nodes and nodes.values):
            return config
        advice = 'list the nodes, or say fleet = "fleet.csv", or open_fleet = true'
        config = _with_listed_vmis(region.require("nodes", nodes, advice), config)
        if not 1 <= (count := len(config.all_vmis)) <= MAX_VMIS:
            raise region.error("nodes", f"must have 1 to {MAX_VMIS:,} VMIs, not {count:,}")
        with region.blame("nodes"):
            check_counts(config.zone_names(), config.service_names())
        return config
    if nodes is not None:
        raise region.error("fleet", "a region has either `fleet` or `nodes`, not both")
    form = SheetFormat(
        encoding=region.text("fleet_encoding", "cp1252"),
        decimal=region.choice("fleet_decimal", ("point", "comma")),
        spelling='fleet_{name} = "{value}"',
    )
    with region.blame("fleet"):
        return with_fleet(config, _filed_vmis(path, form, config.other_delay_ms), {})


def _vmi(node: str, name: str, rtt_ms: Delays, parts: AnnouncedVmi, other_ms: float) -> Vmi:
    check_vmi(name, parts)
    check_delays(rtt_ms, parts, other_ms)
    return vmi_from(node, name, rtt_ms, parts, other_ms)


def _with_listed_vmis(nodes: Section, config: RegionConfig) -> RegionConfig:
    listed, zones, learns = [], {}, config.demand.learn
    for node_name in nodes.values:
        with nodes.blame(node_name):
            check_name(node_name, "node")
        node = nodes.require(node_name, nodes.table(node_name), "describe the node")
        node.allow(NODE_KEYS, {})
        rtt_ms = node.require(
            "rtt_ms", _delays(node, "rtt_ms", "zone", learns), "give the node's round trip in ms"
        )
        if isinstance(rtt_ms, dict):
            zones[node_name] = rtt_ms
        vmis = node.table("vmis")
        if vmis is None or not vmis.values:
            raise node.error("vmis", "give each VMI's processing time in ms, as in { a = 0.25 }")
        for name in vmis.values:
            parts = _parts(vmis, name, learns)
            with vmis.blame(name):
                listed.append(_vmi(node_name, name, rtt_ms, parts, config.other_delay_ms))
    return with_fleet(config, listed, zones)


def _parts(vmis: Section, name: str, learns: bool) -> AnnouncedVmi:
    vmi = vmis.table(name) if isinstance(vmis.values[name], dict) else None
    if vmi is None:
        return AnnouncedVmi(processing_ms=vmis.number(name, 0, MAX_DELAY_MS) or 0.0)
    vmi.allow(VMI_KEYS, {})
    processing_ms = _delays(vmi, "processing_ms", "service", learns)
    patterns = vmi.items("reserved_for", lambda value: to_text(value, "safety-*"), MAX_RESERVATIONS)
    return AnnouncedVmi(
        processing_ms=vmi.require("processing_ms", processing_ms, "give the VMI's time in ms"),
        address=vmi.text("address", "http://edge-1:8001"),
        reserved_for=patterns or (),
    )


def _delays(
    section: Section, key: str, by: Literal["zone", "service"], learns: bool
) -> Delays | None:
    table = section.table(key) if isinstance(section.values.get(key), dict) else None
    if table is None:
        return section.number(key, 0, MAX_DELAY_MS)
    with section.blame(key):
        check_table(table.values, by, learns=learns)
    return {name: table.number(name, 0, MAX_DELAY_MS) or 0.0 for name in table.values}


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
            parts = AnnouncedVmi(processing_ms=processing_ms, address=address)
            yield _vmi(node, name, rtt_ms, parts, other_ms)
        except BadInputError as error:
            raise sheet.error(line, str(error)) from None
