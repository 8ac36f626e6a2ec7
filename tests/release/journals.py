"""Restoring a pinned journal, and seeing what a version makes of it."""

import json
import shutil
import sqlite3
from contextlib import closing

import psycopg

from tests.release import open_region
from tests.release.versions import has_open_fleets
from tests.release.wire import Wire
from tests.servers.mosquitto import Mosquitto
from tests.servers.waiting import eventually

_NEW_EACH_TIME = ("lease_id", "decided_at", "expires_at")
_PROSE = ("notes", "warnings", "toml")
_BILLED_MONTH = ("--month", "2024-01")


def restore_sqlite(pinned, folder):
    return shutil.copyfile(pinned / "journal.db", folder / "journal.db")


def restore_postgres(pinned, database):
    with psycopg.connect(database.url) as connection:
        connection.execute((pinned / "journal.sql").read_text(encoding="utf-8"))
    return database.url


def format_of(pinned):
    url = f"{(pinned / 'journal.db').as_uri()}?immutable=1"
    with closing(sqlite3.connect(url, uri=True)) as connection:
        return connection.execute("SELECT format FROM fog_journal").fetchone()[0]


def read_bill(version, state, *period):
    return _figures(version.call("bill", "--state", state, *period, "--leases", "--json"))


def read_books(version, inputs, state):
    """What the commands that only read a journal print."""
    books = {
        "ledger": version.call("ledger", "--state", state).splitlines(),
        "ledger --json": json.loads(version.call("ledger", "--state", state, "--json")),
        "trace": version.call("trace", "--state", state, "--region", "plant").splitlines(),
        "audit": json.loads(version.call("audit", "--state", state, "--json")),
    }
    if has_open_fleets(inputs):
        demand = version.call("demand", "--state", state, "--region", "dock", "--json")
        books |= {"demand": _figures(demand), **_finished_bill(version, state)}
    return books


def _finished_bill(version, state):
    bill = ("bill", "--state", state, *_BILLED_MONTH)
    return {
        "bill": version.call(*bill).splitlines(),
        "bill --leases": version.call(*bill, "--leases").splitlines(),
        "bill --json": read_bill(version, state, *_BILLED_MONTH),
    }


def _figures(printed):
    return {key: value for key, value in json.loads(printed).items() if key not in _PROSE}


def serve_from(version, inputs, state, repeats):
    """Take the journal up, repeat the requests that it has answered, and then trade on."""
    is_open = has_open_fleets(inputs)
    with (
        Mosquitto() as mosquitto,
        Wire(mosquitto) as wire,
        version.service(inputs / "journal.toml", mqtt=mosquitto.url, state=state) as service,
    ):
        regions = service.status()["regions"]
        # A region publishes in order, so what it had to say comes before its first answer.
        for region in regions:
            wire.ask(region, "latecomer", {"type": "list", "request_id": "first"})
        seen = {
            "sent unasked": {t: wire.heard(t) for t in wire.topics() if "latecomer" not in t},
            "nodes": {name: region["nodes"] for name, region in regions.items()},
            "answers": [wire.ask(*repeat) for repeat in repeats],
            "books": read_books(version, inputs, state),
        }
        answers = _trade(wire, service) | (open_region.trade_on(wire) if is_open else {})
        seen["trade"] = {
            step: {field: value for field, value in answer.items() if field not in _NEW_EACH_TIME}
            for step, answer in answers.items()
        }
        assert service.stop() == 0, service.log()
    seen["trade"]["audit"] = json.loads(version.call("audit", "--state", state, "--json"))
    if is_open:
        seen["trade"] |= _finished_bill(version, state)
        # It now includes a rate that ran until today.
        del seen["trade"]["audit"]["regions"]["dock"]["revenue"]
        # The margin over what a node announces is the planner's to choose.
        for node in seen["nodes"]["dock"]:
            del node["planned_ms"]
    return seen


def _trade(wire, service):
    """Only in the steady region, whose prices do not depend on the time of day."""

    def ask(request_id, **message):
        return wire.ask("plant", "robot-7", {"request_id": request_id, **message})

    def nodes_are_up():
        return all(node["state"] == "up" for node in service.status()["regions"]["plant"]["nodes"])

    oldest = ask("held", type="list")["leases"][0]["lease_id"]
    answers = {
        "renew": ask("renew-old", type="renew", lease_id=oldest),
        "while the node is down": ask("new-1", deadline_ms=1),
    }
    wire.publish("fog/plant/status/edge-1", {"type": "up"})
    eventually(nodes_are_up)
    answers["release"] = ask("release-old", type="release", lease_id=oldest)
    answers["once it is up"] = ask("new-2", deadline_ms=1)
    return answers
