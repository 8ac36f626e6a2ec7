"""The protocol as an AsyncAPI 3 document. `python -m fogwire.asyncapi` prints it."""

import argparse
from typing import Any, NamedTuple, get_args

import msgspec

from fogwire import messages
from fogwire.errors import SettingsError
from fogwire.protocol.topics import DEFAULT_PREFIX, Address, Channel, Transport, check_prefix
from fogwire.transport.server_flags import TOPIC_PREFIX
from fogwire.transport.servers import read_topic_prefix

_PROTOCOL_VERSION = "1.2.0"
_DESCRIPTION = (
    "Gateways ask for VMIs on fog nodes, and the broker answers with a VMI and a price, or a "
    "decline. Operations are the broker's. Delivery is at least once. Unknown fields are ignored, "
    "and clients must bear unknown types and reasons. A message is at most 64 KiB, nested 32 deep."
)
_PARAMETERS = {
    "region": "1 to 64 letters, digits, '_' or '-'.",
    "node": "1 to 64 letters, digits, '_' or '-'.",
    "gateway": "One MQTT topic level of up to 128 bytes.",
}


class _Route(NamedTuple):
    action: str
    party: str | None
    kinds: tuple[Any, ...]
    summary: str


_ROUTES: dict[Channel, _Route] = {
    "requests": _Route("receive", "gateway", get_args(messages.Request), "From a gateway."),
    "decisions": _Route("send", "gateway", get_args(messages.Decision), "To a gateway."),
    "nodes": _Route("send", "node", get_args(messages.NodeOrder), "To a fog node."),
    "status": _Route("receive", "node", get_args(messages.NodeStatus), "From a fog node."),
    "cloud": _Route("send", None, (messages.Forward,), "To the main cloud."),
}
_SERVERS: dict[Transport, tuple[str, str | None]] = {
    "mqtt": ("127.0.0.1:1883", "3.1.1"),
    "kafka": ("127.0.0.1:9092", None),
}


def document(topic_prefix: str = DEFAULT_PREFIX) -> dict[str, Any]:
    """It leaves Kafka out if the prefix is one that only MQTT can take."""
    prefix = check_prefix(topic_prefix, "mqtt")
    if "{" in prefix or "}" in prefix:
        raise SettingsError("AsyncAPI would read the braces in the topic prefix as a parameter")
    servers = dict(_SERVERS)
    try:
        check_prefix(prefix, "kafka")
    except SettingsError:
        del servers["kafka"]
    kinds = list(dict.fromkeys(kind for route in _ROUTES.values() for kind in route.kinds))
    references, schemas = msgspec.json.schema_components(
        kinds, ref_template="#/components/schemas/{name}"
    )
    # The one message whose `type` may be left out.
    schemas["Allocate"]["required"].remove("type")
    for schema in schemas.values():
        # The codec reads past unknown keys, though its first, fast reading refuses them.
        schema.pop("additionalProperties", None)
        for field in schema.get("properties", {}).values():
            if field.get("default") == ():
                field["default"] = []
    routes = [(transport, channel) for transport in servers for channel in _ROUTES]
    return {
        "asyncapi": "3.0.0",
        "info": {"title": "fogbroker", "version": _PROTOCOL_VERSION, "description": _DESCRIPTION},
        "defaultContentType": "application/json",
        "servers": {
            transport: {"host": host, "protocol": transport}
            | ({"protocolVersion": version} if version else {})
            for transport, (host, version) in servers.items()
        },
        "channels": {_key(*route): _channel(*route, prefix) for route in routes},
        "operations": {_key(*route): _operation(*route) for route in routes},
        "components": {
            "messages": {
                kind.__name__: {
                    "name": kind.__struct_config__.tag,
                    "summary": kind.__doc__,
                    "payload": reference,
                }
                for kind, reference in zip(kinds, references, strict=True)
            },
            "schemas": schemas,
        },
    }


def _key(transport: str, channel: Channel) -> str:
    return f"{transport}-{channel}"


def _channel(transport: Transport, channel: Channel, prefix: str) -> dict[str, Any]:
    route = _ROUTES[channel]
    pattern = Address("{region}", channel, f"{{{route.party}}}")
    address = pattern.topic(transport, prefix)
    described: dict[str, Any] = {
        "address": address,
        "description": route.summary,
        "servers": [{"$ref": f"#/servers/{transport}"}],
        "parameters": {
            name: {"description": text}
            for name, text in _PARAMETERS.items()
            if f"{{{name}}}" in address
        },
        "messages": {
            kind.__name__: {"$ref": f"#/components/messages/{kind.__name__}"}
            for kind in route.kinds
        },
    }
    if route.party and route.party not in described["parameters"]:
        described["description"] += f" The record's key is the {route.party}'s name."
    if transport == "mqtt" and route.action == "receive":
        described["description"] += " The broker also sends itself messages of type `mark` here."
    if transport == "kafka" and channel not in ("decisions", "cloud"):
        described["bindings"] = {"kafka": {"partitions": 1}}
    return described


def _operation(transport: str, channel: Channel) -> dict[str, Any]:
    operation: dict[str, Any] = {
        "action": _ROUTES[channel].action,
        "channel": {"$ref": f"#/channels/{_key(transport, channel)}"},
    }
    if channel == "requests":
        operation["reply"] = {"channel": {"$ref": f"#/channels/{_key(transport, 'decisions')}"}}
    if transport == "mqtt":
        operation["bindings"] = {"mqtt": {"qos": 1, "retain": False}}
    return operation


def _main() -> None:
    parser = argparse.ArgumentParser("python -m fogwire.asyncapi")
    parser.add_argument(TOPIC_PREFIX.name, metavar=TOPIC_PREFIX.metavar, help=TOPIC_PREFIX.help)
    try:
        described = document(read_topic_prefix(parser.parse_args().topic_prefix))
    except SettingsError as error:
        parser.error(str(error))
    print(msgspec.json.format(msgspec.json.encode(described), indent=2).decode())


if __name__ == "__main__":
    _main()
