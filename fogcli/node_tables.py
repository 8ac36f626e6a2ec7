"""What `fogbroker nodes` prints. An older service's status lacks some of the keys."""

import time
from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import Any

from fogcli.printing.output import print_table, printable
from fogcli.service_status import node_cells

_MOST_IN_A_CELL = 6
"""More would not fit a terminal. `--json` has them all."""


def print_nodes(regions: dict[str, Any], *, by_vmi: bool) -> None:
    listed = [(name, node) for name, each in regions.items() for node in each["nodes"]]
    if not listed:
        print("No node has announced itself, so nothing is for sale.")
    elif by_vmi:
        words: tuple[str, ...] = (
            "region",
            "node",
            "vmi",
            "state",
            "address",
            "services ms",
            "reserved for",
        )
        rows = [row for pair in listed for row in _vmi_rows(*pair)]
        _print_used(words, ("delay ms", "planned ms"), rows)
    else:
        words = ("region", "node", "state", "zones ms", "services")
        numbers = ("free", "leased", "offline", "delay ms", "heard")
        _print_used(words, numbers, [_node_row(*pair) for pair in listed])
    for name, region in regions.items():
        for trouble in _troubles(region):
            print(printable(f"{name}: {trouble}"))


def _print_used(words: Sequence[str], numbers: Sequence[str], rows: list[list[str]]) -> None:
    """A column that is empty in every row is left out."""
    headings = [*words, *numbers]
    used = [column for column in range(len(headings)) if any(row[column] for row in rows)]
    print_table(
        [headings[column] for column in used],
        ([printable(row[column]) or "-" for column in used] for row in rows),
        left=sum(column < len(words) for column in used),
    )


def _troubles(region: dict[str, Any]) -> Iterator[str]:
    for node in region["nodes"]:
        for vmi, fault in node.get("faults", {}).items():
            yield f"VMI {vmi} of {node['name']} has a fault: {fault['detail']}"
        for twin in node.get("twins", ()):
            yield (
                f"two agents are named {node['name']}: {node['connection']} has its leases, and "
                f"{twin['connection']} stands by"
            )
    for name, cause in region["refused_announcements"].items():
        yield f"the announcement of {name} was refused: {cause}"


def _node_row(region: str, node: dict[str, Any]) -> list[str]:
    name, state, *numbers = node_cells(node)
    tables = [each for each in node.get("processing_ms", {}).values() if isinstance(each, dict)]
    services = _some(sorted({service for table in tables for service in table}))
    zones = _by_name(node.get("rtt_ms"))
    return [region, name, state, zones, services, *numbers, _ago(node["heard_at"])]


def _vmi_rows(region: str, node: dict[str, Any]) -> list[list[str]]:
    return [
        [
            *(region, node["name"], vmi, state, node["addresses"].get(vmi, "-")),
            _by_name(node.get("processing_ms", {}).get(vmi)),
            _some(node.get("reserved_for", {}).get(vmi, ())),
            *(_ms(node[delays].get(vmi)) for delays in ("measured_ms", "planned_ms")),
        ]
        for vmi, state in sorted(node["vmis"].items())
    ]


def _by_name(delays_ms: float | dict[str, float] | None) -> str:
    if not isinstance(delays_ms, dict):
        return ""
    return _some([f"{name} {_ms(delay_ms)}" for name, delay_ms in sorted(delays_ms.items())])


def _some(items: Sequence[str]) -> str:
    more = len(items) - _MOST_IN_A_CELL
    return ", ".join(items[:_MOST_IN_A_CELL]) + (f" and {more:,} more" if more > 0 else "")


def _ms(delay_ms: float | None) -> str:
    return "-" if delay_ms is None else f"{float(f'{delay_ms:.4g}'):.10g}"


def _ago(heard_at: str | None) -> str:
    if heard_at is None:
        return "not yet"
    seconds = max(time.time() - datetime.fromisoformat(heard_at).timestamp(), 0)
    units = (("d", 86400), ("h", 3600), ("m", 60))
    unit, size_s = next((pair for pair in units if seconds >= 2 * pair[1]), ("s", 1))
    return f"{seconds // size_s:.0f}{unit} ago"
