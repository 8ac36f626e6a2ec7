"""A region that charges by the hour, and its bills."""

from datetime import UTC

import pytest

from broker.accounting.bill import Bill
from broker.config.model import Billing
from broker.journal.history import Period
from fogwire.messages import Release
from tests.broker.journal.harness import RecordedHarness

JAN = 1_704_067_200.0
"""2024-01-01T00:00:00Z. The periods in these tests have ended."""
HOUR, DAY = 3600.0, 86_400.0
HOURLY = Billing("EUR", HOUR, 60.0, (("acme-*", "acme"),))
STEADY = {"policy": "steady", "window_s": None, "billing": HOURLY}

on_both = pytest.mark.parametrize("state", ["sqlite", "postgresql"], indirect=True)


async def region(database, now=JAN, **settings):
    return await RecordedHarness.claim(database, now, **STEADY | settings)


def hold(harness, seconds, gateway="g"):
    grant = harness.allocate(gateway=gateway)
    harness.wait(seconds)
    harness.ask(Release(lease_id=grant.lease_id), gateway)
    return grant


async def bill_of(database, since=JAN, until=JAN + 31 * DAY, **choices):
    bill = Bill(database, Period(since, until), UTC, **choices)
    bill.listed = [line async for line in bill.lines()]
    return bill
