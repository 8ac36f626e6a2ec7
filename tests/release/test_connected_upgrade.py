"""An installation is upgraded while the release's own gateways, nodes and agent stay connected."""

import json
from contextlib import ExitStack
from datetime import UTC, datetime
from pathlib import Path
from signal import SIGTERM

import pytest

from tests.fogwire.region import new_region, write_config
from tests.release import agents, journals
from tests.release.compare import assert_kept
from tests.release.versions import PINNED, TODAY, has_open_fleets, version_at
from tests.servers.running import Process
from tests.servers.service import environment
from tests.servers.waiting import eventually

SETTINGS = 'lease_ttl = "1m"'
OPEN_AND_BILLED = """
    open_fleet = true
    billing = { currency = "EUR", price = 9, at_ms = 1, per = "1s" }
"""
RELEASES = [
    pytest.param(each, id=each.name, marks=() if each == PINNED[-1] else pytest.mark.soak)
    for each in PINNED
]


class Traders:
    """trader.py, started by `with`. On leaving, it releases all that it holds."""

    def __init__(self, version, mqtt, region, folder):
        self._command = (*version.python, str(Path(__file__).with_name("trader.py")), mqtt, region)
        self._log = folder / "traders.log"

    def __enter__(self):
        self._process = Process(self._command, self._log, cwd=self._log.parent, env=environment())
        return self

    def __exit__(self, failure, *_):
        status = self._process.end(SIGTERM, 1 if failure else 60)
        print(f"The traders' log:\n{self._log.read_text()[-4000:]}")
        assert failure or status == 0

    def heard(self, event):
        lines = self._log.read_text().split("\n")[:-1]
        events = (json.loads(line) for line in lines if line.startswith("{"))
        return [each for each in events if each.pop("event") == event]

    def wait_for_trade(self):
        goal = len(self.heard("renewed")) + 5
        eventually(lambda: len(self.heard("renewed")) >= goal, timeout_s=90, what="more leases")


def final_bill(version, state, period):
    def if_final():
        bill = journals.read_bill(version, state, *period)
        return bill["status"] == "final" and bill

    return eventually(if_final, timeout_s=90, what="a final bill")


@pytest.mark.parametrize("kind", ["sqlite", pytest.param("postgres", marks=pytest.mark.soak)])
@pytest.mark.parametrize("pinned", RELEASES)
def test_nothing_is_lost_and_a_final_bill_stands(pinned, kind, mosquitto, serve, request, tmp_path):
    release, region = version_at(pinned.name), new_region()
    is_open = has_open_fleets(pinned / "inputs")
    config = write_config(tmp_path, region, SETTINGS + OPEN_AND_BILLED * is_open)
    state = tmp_path / "journal.db" if kind == "sqlite" else request.getfixturevalue(kind).url
    where = (mosquitto.url, region, tmp_path)
    with ExitStack() as running:
        old = running.enter_context(release.service(config, mqtt=mosquitto.url, state=state))
        if is_open:
            agent = running.enter_context(agents.Agent(release, *where))
            agent.wait_on_sale(old, region)
        traders = running.enter_context(Traders(release, *where))
        traders.wait_for_trade()
        period = ("--since", "2020-01-01", "--until", datetime.now(UTC).isoformat())
        # The first release has no `bill`, so today's reads its journal.
        bill = final_bill(release if is_open else TODAY, state, period)

        if kind == "sqlite":
            assert old.stop() == 0
        new = serve(config, mqtt=mosquitto.url, state=state)
        old.stop()
        eventually(lambda: new.status()["regions"][region]["owned"], timeout_s=90)
        traders.wait_for_trade()

        throughout = traders.heard("granted")[0]
        if is_open:
            [(pid, *_)] = agent.workers(throughout["lease_id"])
            assert agents.is_running(pid)

    granted = traders.heard("granted")
    ledger = json.loads(TODAY.call("ledger", "--state", state, "--json"))
    assert [{name: row[name] for name in throughout} for row in ledger] == granted
    assert {row["end_reason"] for row in ledger} == {"released"}
    assert len(traders.heard("renewed")) == len(granted)
    assigned = sorted(each["lease_id"] for each in traders.heard("assigned"))
    assert assigned == sorted(each["lease_id"] for each in granted if each["node"] != agents.NODE)
    audit = json.loads(TODAY.call("audit", "--state", state, "--json"))
    assert (audit["checked"], audit["differences"]) == (len(granted), 0)
    assert [row["account"] for row in bill["accounts"]] == ["camera", "robot"]
    assert_kept(bill, journals.read_bill(TODAY, state, *period))
