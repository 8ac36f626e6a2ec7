"""The real process, while libfaketime steps its wall clock."""

import time
from datetime import datetime
from pathlib import Path

from tests.broker.service.raw_client import fogbroker, ledger
from tests.servers.machine import MissingToolError
from tests.servers.waiting import eventually


def libfaketime():
    for library in Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1"):
        return str(library)
    raise MissingToolError("libfaketime is missing: install the package libfaketime")


def seconds(text):
    return datetime.fromisoformat(text).timestamp()


def test_times_are_right_again_as_soon_as_the_clock_is(
    serve, config, mosquitto, raw_client, tmp_path
):
    offset = tmp_path / "offset"

    def step(to):
        offset.with_suffix(".new").write_text(to)
        offset.with_suffix(".new").rename(offset)

    step("+0")
    env = {"LD_PRELOAD": libfaketime(), "FAKETIME_TIMESTAMP_FILE": str(offset), "NO_FAKE_STAT": "1"}
    env |= {"FAKETIME_CACHE_DURATION": "1", "FAKETIME_DONT_FAKE_MONOTONIC": "1"}
    service = serve(config('lease_ttl = "10m"'), mqtt=mosquitto.url, env=env)
    client = raw_client(mosquitto.port)
    before = client.allocate()
    for steps, to in enumerate(("+1h", "+0"), 1):
        step(to)
        eventually(lambda steps=steps: service.metric("fogbroker_clock_steps_total") == steps)
        asked_at, grant = time.time(), client.allocate()
    assert asked_at - 0.1 < seconds(grant["decided_at"]) < time.time() + 0.1
    assert round(seconds(grant["expires_at"]) - seconds(grant["decided_at"])) == 600
    assert client.ask(type="renew", lease_id=before["lease_id"])["expires_in_s"] == 600
    assert ledger(service)[-1]["granted_at"] == grant["decided_at"]
    steps = [line["seconds"] for line in service.events() if "clock stepped" in line["event"]]
    assert [round(each) for each in steps] == [3600, -3600]
    fogbroker("audit", "--state", service.state)
