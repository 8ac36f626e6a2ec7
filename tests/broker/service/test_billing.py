"""A bill of real processes that were killed under load."""

import json
from collections import Counter
from datetime import datetime, timedelta
from decimal import ROUND_HALF_UP, Decimal
from fractions import Fraction

import pytest

from tests.broker.service.background_load import BackgroundLoad
from tests.broker.service.raw_client import fogbroker, ledger
from tests.broker.service.test_replicas import busy_owner
from tests.servers.waiting import eventually

BILLING = """
[regions.{region}.billing]
currency = "KWD"
per = "1s"
minimum = "50ms"
accounts = {{ ones = ["load-*1"] }}
"""
MICROSECOND = timedelta(microseconds=1)


@pytest.mark.soak
def test_the_bill_is_what_the_gateways_work_out(serve, busy, region, postgres, mosquitto):
    busy.write_text(busy.read_text() + BILLING.format(region=region))
    replicas = [serve(busy, state=postgres.url, mqtt=mosquitto.url) for _ in range(2)]
    with BackgroundLoad(busy, "--mqtt", mosquitto.url) as load:
        for _ in range(3):
            owner = busy_owner(replicas)
            owner.kill()
            busy_owner([replica for replica in replicas if replica is not owner])
            owner.start()
        load.reckon(replicas[0])
    times = {
        row["lease_id"]: [datetime.fromisoformat(row[key]) for key in ("granted_at", "ended_at")]
        for row in ledger(replicas[0])
    }
    owed = Counter()
    for grant in (row for row in load.told if row["type"] == "granted"):
        began, ended = times[grant["lease_id"]]
        held_us = max((ended - began) // MICROSECOND, 50_000)
        account = "ones" if grant["gateway"].endswith("1") else grant["gateway"]
        owed[account] += Fraction(grant["price"]) * held_us / 10**6
    until = max(ended for _, ended in times.values()) + MICROSECOND
    period = "--since", "2020-01-01", "--until", until.isoformat()

    def final_bill():
        bill = json.loads(fogbroker("bill", "--state", postgres.url, *period, "--json").stdout)
        return bill["status"] == "final" and bill

    assert {row["account"]: row["amount"] for row in eventually(final_bill)["accounts"]} == {
        account: str(
            (Decimal(a.numerator) / a.denominator).quantize(Decimal("0.001"), ROUND_HALF_UP)
        )
        for account, a in owed.items()
    }
