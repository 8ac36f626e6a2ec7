"""Asking a running service for its `/status`."""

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


def _fetch(http: str) -> dict[str, Any]:
    import json
    from http.client import HTTPConnection, HTTPException

    from fogwire.servers import split_address

    host, port = split_address(http.removeprefix("http://").rstrip("/"), "--http")
    connection = HTTPConnection(host, port, timeout=10)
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
