"""Pin a release: `python -m tests.release.record COMMIT` writes tests/release/pinned/COMMIT/.

Everything in that folder comes from running the commit's own code, and the tests take it up once
the commit is in `released.RELEASES`. First add the release's new keys to inputs/every-key.toml and
inputs/node-every-key.toml. It needs Mosquitto, PostgreSQL and pg_dump.

A folder is never recorded again to make a test pass: a failure means that a promise was broken.
"""

import argparse
import csv
import json
import random
import re
import shutil
import sqlite3
import subprocess
import tempfile
import time
import tomllib
from contextlib import closing
from datetime import UTC, datetime
from itertools import product
from pathlib import Path
from signal import SIGCONT, SIGSTOP

import psycopg

from tests.release import agents, journals, open_region, released, runs, surface
from tests.release.compare import broken
from tests.release.versions import PINNED, version_at
from tests.release.wire import Wire
from tests.servers.machine import CHECKOUT, program, run
from tests.servers.mosquitto import Mosquitto
from tests.servers.postgres import Postgres
from tests.servers.waiting import eventually

_HERE = Path(__file__).parent
_SEED = 7
_JOURNAL_DATE = datetime(2024, 1, 31, 23, 55, tzinfo=UTC)
"""The service's clock is set back to this. A journal is then years old on the day that it is
recorded, and a test that passes on that day has nothing left to expire."""
_OUTAGE_S = 600
"""Between the journal's two services. The month ends meanwhile, with leases live."""

# What each example lacks for the other policy, the length of its run, and its requests' mean hold.
_EXAMPLES = {
    "factory": {"window": "10m", "mean_hold": "3m", "duration": "20m", "hold_s": 180},
    "paper": {"window": "12h", "mean_hold": "12h", "duration": "24h", "hold_s": 12 * 3600},
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit", help="the released commit, or its tag")
    name = f"{parser.parse_args().commit}^{{commit}}"
    commit = run("git", "rev-parse", "--short=7", name, cwd=CHECKOUT).strip()
    target, version = _HERE / "pinned" / commit, version_at(commit)
    if target.exists():
        parser.error(f"{commit} is already pinned")
    with tempfile.TemporaryDirectory() as temporary:
        pinned = Path(temporary, "pinned")
        shutil.copytree(_HERE / "inputs", pinned / "inputs")
        for record in (record_surface, record_journals, record_runs):
            record(version, pinned, Path(tempfile.mkdtemp(dir=temporary)))
        shutil.copytree(pinned, target)
    print(f"Wrote {target.relative_to(CHECKOUT)}")


def record_surface(version, pinned, scratch):
    inputs = pinned / "inputs"
    _require_every_key(version, inputs, scratch)
    parts = surface.declared(version) | surface.observed(version, inputs, scratch)
    parts["topics"], parts["chart"] = surface.topics(version), surface.chart(version)
    parts["configuration"] = surface.configuration(version, inputs)
    parts["agent"] = agents.surface(version, inputs)
    _write_json(pinned / "surface.json", parts)


def _require_every_key(version, inputs, scratch):
    def require(command, file, table, uses):
        """The release lists a table's keys when it meets one that is like none of them."""
        probe, heading = scratch / "probe.toml", f"[{table}]\n" if table else ""
        probe.write_text(file.read_text().replace(heading, f"{heading}000 = 0\n", 1))
        refusal = subprocess.run([*command, probe], capture_output=True, text=True)
        known = re.search("the keys (?:here )?are (.*)", refusal.stderr)
        assert known, refusal.stderr
        unused = set(known[1].split(", ")).difference(*uses)
        assert not unused, f"add {sorted(unused)} to {file.name}, under [{table}]"

    def tables(parents, key):
        found = (each for parent in parents for each in parent.get(key, {}).values())
        return [each for each in found if isinstance(each, dict)]

    shutil.copy(inputs / "fleet.csv", scratch)
    config, check = inputs / "every-key.toml", (*version.command, "check")
    regions = tables([tomllib.loads(config.read_text())], "regions")
    nodes = tables(regions, "nodes")
    require(check, config, "regions.plant", regions)
    require(check, config, "regions.plant.demand", [each.get("demand", {}) for each in regions])
    require(check, config, "regions.quay.billing", [each.get("billing", {}) for each in regions])
    require(check, config, "regions.plant.nodes.edge-1", nodes)
    require(check, config, "regions.quay.nodes.edge-1.vmis.a", tables(nodes, "vmis"))

    config, check = inputs / "node-every-key.toml", (*version.agent, "--check")
    nodes = [tomllib.loads(file.read_text()) for file in inputs.glob("node-*.toml")]
    require(check, config, "", nodes)
    require(check, config, "vmis.a", tables(nodes, "vmis"))


def record_journals(version, pinned, scratch):
    inputs, folder = pinned / "inputs", pinned / "journals"
    config = inputs / "journal.toml"
    folder.mkdir()

    def describe(kind, state, first_answers):
        repeats = [request for request, _ in first_answers]
        before = journals.read_books(version, inputs, state)
        served = journals.serve_from(version, inputs, state, repeats)
        for (request, first), again in zip(first_answers, served["answers"], strict=True):
            assert first is None or again == first, f"{request} got {first}, and then {again}"
        assert served["sent unasked"]["fog/plant/decisions/unheard"], "nothing was left unsent"
        assert before["demand"]["deadlines_ms"], "nothing was learnt"
        assert before["bill --json"]["status"] == "final"
        assert before["bill --json"] == served["trade"]["bill --json"]
        _write_json(folder / f"{kind}.json", {"repeats": repeats, "unserved": before, **served})

    path = scratch / "written.db"

    def query_sqlite(statement):
        with closing(sqlite3.connect(path)) as connection:
            return connection.execute(statement).fetchall()

    first_answers = _write_journal(version, config, path, query_sqlite, scratch)
    query_sqlite("PRAGMA wal_checkpoint(TRUNCATE)")
    shutil.copyfile(path, folder / "journal.db")
    describe("sqlite", journals.restore_sqlite(folder, scratch), first_answers)

    with Postgres() as server, server.database() as written, server.database() as restored:

        def query_postgres(statement):
            with psycopg.connect(written.url) as connection:
                return connection.execute(statement).fetchall()

        first_answers = _write_journal(version, config, written.url, query_postgres, scratch)
        pg_dump = program("pg_dump", install="the package postgresql-client")
        dump = run(pg_dump, "--inserts", "--no-owner", "--no-privileges", written.url)
        # Without comments and psql's own commands, any client can run it.
        plain = re.sub(r"(?m)^(--|\\(un)?restrict ).*\n+", "", dump)
        (folder / "journal.sql").write_text(plain.strip() + "\n", encoding="utf-8")
        describe("postgres", journals.restore_postgres(folder, restored), first_answers)


def _write_journal(version, config, state, query, scratch):
    """Trade with the release, and crash it with answers in hand.

    Return the requests to repeat, each with its first answer if a repeat must get just that.
    """
    offset_s = _JOURNAL_DATE.timestamp() - time.time()
    asked = []

    def serve(config, later_s):
        set_back = f"import time; now = time.time; time.time = lambda: now() + {offset_s + later_s}"
        command = (*version.python, "-c", f"{set_back}; from fogcli.main import main; main()")
        return released.service(config, command=command, mqtt=mosquitto.url, state=state)

    def allocate(region, gateway, request_id, expect, *, lasts=True, **fields):
        request = (region, gateway, {"request_id": request_id, "deadline_ms": 1, **fields})
        answer = wire.ask(*request)
        assert answer.get("reason", answer["type"]) == expect, (request, answer)
        asked.append((request, answer if lasts else None))
        return answer

    def tell(lease, region, **message):
        wire.publish(f"fog/{region}/status/{lease['node']}", message)

    def revoked(region, gateway, reason):
        wire.wait_for(f"fog/{region}/decisions/{gateway}", type="revoked", reason=reason)

    def plant():
        return service.status()["regions"]["plant"]

    # An earlier configuration, under which a lease expires at once.
    hasty = scratch / "hasty.toml"
    ttl = '[regions.yard]\nlease_ttl = "200ms"\n'
    hasty.write_text(config.read_text().replace("[regions.yard]\n", ttl))
    with Mosquitto() as mosquitto, Wire(mosquitto) as wire:
        with serve(hasty, 0) as service:
            open_region.announce(wire, service)
            open_region.teach(wire, service)
            slowed = allocate("dock", "acme-1", "slows", "granted", lasts=False, deadline_ms=5)
            allocate("dock", "crane", "cheapest", "granted", deadline_ms=5, prefer="price")
            allocate("yard", "crane", "expires", "granted", lasts=False, deadline_ms=0.1)
            revoked("yard", "crane", "expired")
            assert service.stop() == 0
        with serve(config, _OUTAGE_S) as service:
            allocate("dock", "acme-2", "next-month", "granted", deadline_ms=5)
            open_region.slow_and_cordon(wire, slowed)

            lease = allocate("yard", "crane", "loses-node", "granted", lasts=False, deadline_ms=0.1)
            tell(lease, "yard", type="down")
            revoked("yard", "crane", "node_down")
            allocate("yard", "crane", "lives", "granted", deadline_ms=0.1)
            allocate("yard", "crane", "idle", "below_threshold", deadline_ms=1000)

            lease = allocate("plant", "robot-7", "released", "granted", lasts=False)
            release = {"type": "release", "lease_id": lease["lease_id"]}
            wire.ask("plant", "robot-7", {"request_id": "done", **release})
            lease = allocate("plant", "robot-7", "evicted", "granted", lasts=False)
            tell(lease, "plant", type="release", lease_id=lease["lease_id"])
            revoked("plant", "robot-7", "node_released")
            allocate("plant", "robot-7", "cancelled", "granted", lasts=False)
            for request_id in ("cancelled", "cancelled-early"):
                wire.ask("plant", "robot-7", {"type": "cancel", "request_id": request_id})
            allocate("plant", "robot-7", "cancelled-early", "cancelled")
            lease = allocate("plant", "robot-7", "weld", "granted", task={"seam": [1, "Ø"]})
            renew = {"type": "renew", "lease_id": lease["lease_id"]}
            wire.ask("plant", "robot-7", {"request_id": "again", **renew})
            allocate("plant", "caméra 2", "=1+1", "granted", max_price=100)
            allocate("plant", "robot-7", "too-fast", "deadline_infeasible", deadline_ms=0.01)
            allocate("plant", "robot-7", "too-dear", "over_max_price", max_price=1e-9)
            allocate("plant", "robot-7", "too-late", "stale", valid_until="2020-01-01T00:00:00Z")
            wire.publish("fog/plant/status/edge-1", {"type": "down"})
            eventually(lambda: plant()["nodes"][0]["state"] == "down")
            allocate("plant", "robot-7", "elsewhere", "granted")
            eventually(lambda: not query("SELECT 1 FROM fog_outbox"), what="an empty outbox")

            # Two requests wait in the service's socket, and its server is frozen before it answers.
            decided = sum(plant()["decisions"].values())
            service.signal(SIGSTOP)
            for request_id, deadline_ms in (("unheard-grant", 1), ("unheard-decline", 0.01)):
                message = {"request_id": request_id, "deadline_ms": deadline_ms, "task": "paint"}
                wire.publish("fog/plant/requests/unheard", message)
                asked.append((("plant", "unheard", message), None))
            wire.publish("nobody/listens", "once this is confirmed, those have been passed on")
            mosquitto.signal(SIGSTOP)
            service.signal(SIGCONT)
            eventually(lambda: sum(plant()["decisions"].values()) == decided + 2)
            service.kill()
            mosquitto.signal(SIGCONT)
    reused = {"request_id": "weld", "deadline_ms": 1, "task": "another"}
    return [*asked, (("plant", "robot-7", reused), None)]


def record_runs(version, pinned, scratch):
    folder, examples = pinned / "runs", version.checkout / "examples"
    folder.mkdir()
    shutil.copy(examples / "reference-fleet.csv", folder)
    for example, policy, deadlines in product(_EXAMPLES, ("window", "steady"), ("hard", "soft")):
        text = _under_policy((examples / f"{example}.toml").read_text(), example, policy, deadlines)
        (folder / f"{example}-{policy}-{deadlines}.toml").write_text(text)
        if example == "factory":
            text = re.sub(r"(?m)^objective = .*\n", "", text)
            text = re.sub(r"(?m)^policy = .*", r'\g<0>\nobjective = "qoe"', text)
            (folder / f"{example}-{policy}-{deadlines}-qoe.toml").write_text(text)
    for example in _EXAMPLES:
        _draw_requests(version, example, folder / f"{example}-requests.csv", scratch)
    for config in sorted(folder.glob("*.toml")):
        decisions = config.with_suffix(".csv")
        runs.decide(version, config, decisions)
        if _is_pinned_already(decisions):
            config.unlink()
            decisions.unlink()
    for example in _EXAMPLES:
        if not any(folder.glob(f"{example}-*.toml")):
            (folder / f"{example}-requests.csv").unlink()
    if not any("reference-fleet.csv" in each.read_text() for each in folder.glob("*.toml")):
        (folder / "reference-fleet.csv").unlink()


def _is_pinned_already(decisions):
    """A run that decides as it did in an earlier release would only be tested twice."""
    earlier = (path for release in PINNED for path in release.glob(f"runs/{decisions.name}"))
    made = runs.read_decisions(decisions)
    return any(not any(broken(runs.read_decisions(path), made)) for path in earlier)


def _under_policy(text, example, policy, deadlines):
    text = re.sub(r"(?m)^#.*\n| +#.*", "", text).lstrip()
    text = re.sub(r"(?m)^deadlines = .*", f'deadlines = "{deadlines}"', text)
    text = re.sub(r"(?m)^policy = .*", f'policy = "{policy}"', text)
    key, after = ("window", "policy") if policy == "window" else ("mean_hold", "rate")
    if f"\n{key} = " in text:
        return text
    return re.sub(rf"(?m)^{after} = .*", rf'\g<0>\n{key} = "{_EXAMPLES[example][key]}"', text)


def _draw_requests(version, example, path, scratch):
    """The arrivals and deadlines of the release's seeded run, which does not print its holds."""
    settings, drawn, holds = _EXAMPLES[example], scratch / "drawn.csv", random.Random(_SEED)
    config = version.checkout / f"examples/{example}.toml"
    seeded = ("--runs", 1, "--seed", _SEED, "--duration", settings["duration"])
    version.call("simulate", config, *seeded, "--decisions", drawn)
    with path.open("w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(("time", "deadline_ms", "hold_s"))
        for row in runs.read_decisions(drawn):
            hold_s = holds.expovariate(1 / settings["hold_s"])
            writer.writerow((f"{row['time']:.2f}", f"{row['deadline_ms']:.6g}", f"{hold_s:.2f}"))


def _write_json(path, document):
    path.write_text(_layout(document) + "\n", encoding="utf-8")


def _layout(value, indent=""):
    """JSON in which whatever is short has one line, so that it can be read and compared."""
    line, inner = json.dumps(value, ensure_ascii=False), indent + " "
    if len(line) <= 200 or not isinstance(value, dict | list | tuple):
        return line
    if isinstance(value, dict):
        items = (f"{inner}{_layout(key)}: {_layout(item, inner)}" for key, item in value.items())
    else:
        items = (inner + _layout(item, inner) for item in value)
    return "\n".join((line[0], ",\n".join(items), indent + line[-1]))


if __name__ == "__main__":
    main()
