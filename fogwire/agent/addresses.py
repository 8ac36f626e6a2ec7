"""Hosts' names, probes' URLs and VMIs' addresses, as the agent's file gives them."""

import re
from urllib.parse import urlsplit

from fogwire.errors import BadInputError, quoted
from fogwire.protocol.topics import check_name

Endpoint = tuple[str, int]
"""A host and a TCP port."""

_PORTS = {"http": 80, "ws": 80, "https": 443, "wss": 443, "mqtt": 1883, "mqtts": 8883, "rtsp": 554}
# The first label runs into an IPv4 address, as in 10.0.10.5 or ip-10.0.10.5.example.
_NAMED_BY_IPV4 = re.compile(r"[^.]*\d(?:\.\d+){3}(?=$|\.(?!\d+(?:\.|$)))")


def node_name(host: str) -> str:
    """A host's name up to its first dot. All of an IP address is needed to tell hosts apart."""
    by_ipv4 = _NAMED_BY_IPV4.match(host)
    name = by_ipv4[0] if by_ipv4 else host if ":" in host else host.partition(".")[0]
    return check_name(re.sub("[.:]", "-", name), "node")


def endpoint_of(address: str | None) -> Endpoint | None:
    """Where a URL or a `host:port` takes connections, if that can be told."""
    if address is None:
        return None
    try:
        parts = urlsplit(address if "://" in address else f"//{address}")
        host, port = (
            parts.hostname or "",
            _PORTS.get(parts.scheme) if parts.port is None else parts.port,
        )
        host.encode("idna")
    except ValueError:
        return None
    return (host, port) if host and port else None


def checked_probe(url: str) -> str:
    if "@" in url.partition("://")[2].partition("/")[0].partition("?")[0]:
        raise BadInputError("a probe's URL cannot hold a user or a password")
    is_plain = url.isascii() and url.isprintable() and " " not in url
    if not (is_plain and url.lower().startswith(("http://", "https://")) and endpoint_of(url)):
        raise BadInputError(f"{quoted(url)} must be a URL such as http://127.0.0.1:8001/sample")
    return url
