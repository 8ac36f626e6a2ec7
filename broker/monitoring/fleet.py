"""A region's nodes and VMIs, as the status and the metrics show them."""

from collections import Counter
from datetime import UTC, datetime
from typing import Any

from broker.allocator.state import State

VMI_STATES = ("free", "leased", "offline")


def vmi_states(state: State) -> dict[str, dict[str, str]]:
    """By node and then by VMI. One that has left the fleet is listed while it is leased."""
    inventory, fleet = state.inventory, state.plan_inputs.fleet
    states = {
        node: dict.fromkeys(fleet.sold(node)[0], "offline") for node in fleet.announced_nodes()
    }
    for vmi, in_service in zip(inventory.config.vmis, inventory.in_service, strict=True):
        states.setdefault(vmi.node, {})[vmi.name] = "free" if in_service else "offline"
    for node, held in inventory.by_node.items():
        if held:
            states.setdefault(node, {}).update(dict.fromkeys(held, "leased"))
    return states


def describe_nodes(state: State) -> list[dict[str, Any]]:
    return [_node(state, node, vmis) for node, vmis in sorted(vmi_states(state).items())]


def _node(state: State, node: str, vmis: dict[str, str]) -> dict[str, Any]:
    record, fleet, inventory = state.nodes[node], state.plan_inputs.fleet, state.inventory
    counts, heard_at = Counter(vmis.values()), state.heard_at.get(node)
    planned, ranks = inventory.config.vmis, inventory.fleet.get(node, {})
    return {
        "name": node,
        "state": record.state,
        "cordoned": record.cordoned,
        "announced": node in fleet,
        "heard_at": None if heard_at is None else datetime.fromtimestamp(heard_at, UTC),
        **{vmi_state: counts[vmi_state] for vmi_state in VMI_STATES},
        "vmis": vmis,
        "measured_ms": fleet.measured_ms(node),
        "planned_ms": {name: planned[rank].delay_ms for name, rank in ranks.items()},
        "addresses": {
            name: address for name in vmis if (address := fleet.address_of(node, name)) is not None
        },
    }
