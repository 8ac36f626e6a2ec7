"""Asking a running service for its `/status`, and reading the answer."""

from typing import Any

from broker.errors import BadInputError, RunFailedError


def fetch_status(http: str, region: str | None = None) -> dict[str, Any]:
    """With `region`, the other regions are left out."""
    state = _fetch(http)
    if region is not None:
        if region not in state["regions"]:
            raise BadInputError(f"no region {region!r} is served: {', '.join(state['regions'])}")
        state["regions"] = {region: state["regions"][region]}
    return state


def node_cells(node: dict[str, Any]) -> list[str]:
    """A node's name, its state, its VMIs that are free, leased and offline, and their delays."""
    delays_ms = sorted(node.get("measured_ms", {}).values())
    ends = dict.fromkeys(f"{delay_ms:.4g}" for delay_ms in delays_ms[:1] + delays_ms[-1:])
    return [
        *(node["name"], node["state"] + (", cordoned" if node.get("cordoned") else "")),
        *(str(node[count]) for count in ("free", "leased", "offline")),
        " to ".join(ends) or "-",
    ]


def _fetch(http: str) -> dict[str, Any]:
    import json
    from http.client import HTTPConnection, HTTPException

    from fogwire.transport.servers import split_address

    host, port = split_address(http.removeprefix("http://").rstrip("/"), "--http")
    # A service that listens on every address may be on a machine with no IPv6.
    connection = HTTPConnection("localhost" if host == "::" else host, port, timeout=10)
    try:
        connection.request("GET", "/status")
        state = json.load(connection.getresponse())
    except OSError as error:
        raise RunFailedError(f"no service answers at {http}: {error.strerror or error}") from None
    except (HTTPException, ValueError):
        state = None
    finally:
        connection.close()
    if not isinstance(state, dict) or not {"ready", "regions"} <= state.keys():
        raise RunFailedError(f"what answers at {http} is not fogbroker")
    return state
