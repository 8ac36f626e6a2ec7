"""A version's surface, read from its declarations, its files and its running commands."""

import json
from pathlib import Path

import yaml
from prometheus_client.parser import text_string_to_metric_families

from tests.release import open_region
from tests.release.versions import has_open_fleets, read_json
from tests.release.wire import Wire
from tests.servers.machine import run
from tests.servers.mosquitto import Mosquitto
from tests.servers.service import environment

_ROUTES = ("/", "/page.js", "/page.css", "/healthz", "/readyz", "/status", "/metrics")


def declared(version):
    """Exports, commands, variables and messages."""
    script = Path(__file__).with_name("declarations.py")
    return json.loads(run(*version.python, script, env=environment()))


def topics(version):
    document = read_json(version.checkout / "docs/asyncapi.json")
    return {
        channel["address"]: {"(includes)": sorted(channel["messages"])}
        for channel in document["channels"].values()
    }


def chart(version):
    """Each value that has a default, and each that the schema allows."""
    values = yaml.safe_load((version.checkout / "helm/values.yaml").read_text())
    schema = read_json(version.checkout / "helm/values.schema.json")
    allowed = {}

    def walk(path, node, defaults):
        if reference := node.get("$ref"):
            node = schema["definitions"][reference.rpartition("/")[2]]
        defaults = defaults if isinstance(defaults, dict) else {}
        entry = allowed[path or "."] = {}
        if kinds := node.get("enum") or node.get("type"):
            entry["(includes)"] = kinds if isinstance(kinds, list) else [kinds]
        if "properties" in node:
            entry["(requires)"] = [key for key in node.get("required", ()) if key not in defaults]
        for key, child in node.get("properties", {}).items():
            walk(f"{path}.{key}", child, defaults.get(key))
        if isinstance(others := node.get("additionalProperties"), dict):
            walk(f"{path}.*", others, None)

    walk("", schema, values)
    return {"values": json_keys(values), "schema": allowed}


def configuration(version, inputs):
    """What `check` makes of each file. Its notes are prose, and may change."""
    found = {}
    for name in ("every-key.toml", "shortest.toml"):
        regions = json.loads(version.call("check", inputs / name, "--json"))["regions"]
        for region, outlook in regions.items():
            found[f"{name} {region}"] = {k: v for k, v in outlook.items() if k != "notes"}
    return found


def observed(version, inputs, folder):
    """Routes, metrics, and the JSON keys and CSV columns of the commands, after a little trade."""
    config, state = inputs / "journal.toml", folder / "journal.db"
    trace, answers, decisions = (folder / f"{n}.csv" for n in ("trace", "answers", "decisions"))
    trace.write_text("time,deadline_ms,hold_s\n0,1,0.01\n0.01,0.01,0.01\n")
    log = folder / "log.csv"
    rows = (f"{30 * n},{(1, 5, 20)[n % 3]},60\n" for n in range(60))
    log.write_text("time,deadline_ms,hold_s\n" + "".join(rows))
    printed = {}

    def keep(runner, command, *words):
        printed[command] = json.loads(runner(command, *words, "--json"))

    with (
        Mosquitto() as mosquitto,
        Wire(mosquitto) as wire,
        version.service(config, mqtt=mosquitto.url, state=state) as service,
    ):
        to = ("--region", "plant", "--mqtt", mosquitto.url)
        play = ("--trace", trace, "--gateways", 1, "--answers", answers, "--http", service.http)
        keep(version.spawn, "load", config, *to, *play)
        keep(version.spawn, "quote", *to, "--deadline-ms", 1)
        keep(version.spawn, "ask", *to, "--deadline-ms", 1)
        keep(version.spawn, "leases", *to)
        keep(version.spawn, "renew", *to, printed["ask"]["lease_id"])
        stuck = wire.ask("plant", "robot", {"request_id": "stuck", "deadline_ms": 1})
        keep(version.spawn, "evict", *to, "--node", stuck["node"], stuck["lease_id"])
        keep(version.spawn, "release", *to, printed["ask"]["lease_id"])
        if has_open_fleets(inputs):
            open_region.announce(wire, service)
            wire.ask("dock", "acme-1", {"request_id": "by-the-hour", "deadline_ms": 20})
            for command in ("drain", "undrain"):
                keep(version.spawn, command, "box-2", "--region", "dock", "--mqtt", mosquitto.url)
            keep(version.call, "nodes", "--http", service.http)
        keep(version.call, "status", "--http", service.http)
        found = {
            "routes": {route: service.get(route)[0] for route in _ROUTES},
            "status keys": json_keys(service.status()),
            "metrics": _metrics(service.get("/metrics")[1]),
        }
    books = ("--state", state, "--region", "plant")
    for command in ("ledger", "trace", "audit"):
        keep(version.call, command, *books)
    yard = (config, "--region", "yard")
    keep(version.call, "check", *yard)
    keep(version.call, "table", *yard)
    keep(version.call, "simulate", *yard, "--runs", 2, "--decisions", decisions)
    keep(version.call, "fit", log)
    # Its keys are the reasons that a random run happened to give.
    printed["simulate"]["declined"] = {}
    sheets = {
        "ledger": version.call("ledger", *books),
        "trace": version.call("trace", *books),
        "simulate --decisions": decisions.read_text(),
        "load --answers": answers.read_text(),
    }
    return found | {
        "json keys": {command: json_keys(value) for command, value in printed.items()},
        "csv columns": {name: text.splitlines()[0] for name, text in sheets.items()},
    }


def json_keys(document):
    """The path to each value, with the types that it has there. A null says nothing of its type."""
    kinds = {dict: "object", list: "array", str: "string", bool: "boolean"}
    paths = {}

    def walk(path, value):
        seen = paths.setdefault(path or ".", set())
        if value is not None:
            seen.add(kinds.get(type(value), "number"))
        if isinstance(value, dict):
            for key, child in value.items():
                walk(f"{path}.{key}", child)
        elif isinstance(value, list):
            for child in value:
                walk(f"{path}[]", child)

    walk("", document)
    return {path: {"(includes)": sorted(seen)} for path, seen in paths.items()}


def _metrics(text):
    """Each metric's type and series, and the values of each of its labels."""
    found = {}
    for family in text_string_to_metric_families(text):
        if family.name.startswith("fogbroker_"):
            samples = family.samples
            labels = {
                label: {"(includes)": sorted({s.labels.get(label, "") for s in samples})}
                for label in sorted({label for sample in samples for label in sample.labels})
            }
            series = sorted({sample.name for sample in samples})
            found[family.name] = {"type": family.type, "(includes)": series, "labels": labels}
    return found
