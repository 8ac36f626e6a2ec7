"""The sums of a bill, over random journals."""

import asyncio
import tempfile
from collections import Counter
from datetime import UTC, datetime
from fractions import Fraction
from itertools import pairwise
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.support.filled_journals import journal_of, lease_of
from broker.accounting.lease_costs import payable
from broker.allocator.charges import microseconds
from fogcli.flags.periods import read_month
from tests.broker.accounting.books import DAY, JAN, bill_of

SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=30)
ZONES = [ZoneInfo(name) for name in ("Europe/Berlin", "America/Asuncion", "Australia/Lord_Howe")]
MONTHS = [f"2024-{month:02}" for month in range(2, 12)]
EDGES = [read_month(month, zone).since for zone in ZONES for month in MONTHS]


@st.composite
def leases(draw):
    """Many begin or end at the very edge of a month."""
    near_an_edge = st.builds(
        float.__add__, st.sampled_from(EDGES), st.sampled_from([0.0, 0.0, -1e-6, 1e-6, -30.0])
    )
    times = near_an_edge | st.floats(JAN, JAN + 360 * DAY)
    began = draw(times)
    ended = draw(times | st.floats(began, began + 90))
    period_s = draw(st.sampled_from([None, 0.7, 3600.0, DAY]))
    return {
        "gateway": draw(st.sampled_from("ab")),
        "currency": draw(st.sampled_from(["EUR", "JPY"] if period_s else ["EUR", None])),
        "price": draw(st.floats(1e-6, 1e4)),
        "period_s": period_s,
        "minimum_s": period_s and draw(st.sampled_from([0.0, 60.0])),
        "granted_at": min(began, ended),
        "ended_at": max(began, ended),
        "billed_until": period_s and max(began, ended),
    }


def bills(drawn, periods):
    """The leases get their serials in the order given, as if the clock had stepped between them."""

    async def run():
        records = [lease_of(2 * n + 1, end_serial=2 * n + 2, **d) for n, d in enumerate(drawn)]
        steps_back = (max(a.ended_at - b.granted_at, 0) for a, b in pairwise(records))
        with tempfile.TemporaryDirectory() as folder:
            async with journal_of(f"{folder}/j.db", [records], setback_s=sum(steps_back)) as books:
                return [await bill_of(books, *period) for period in periods]

    return asyncio.run(run())


def sums(*made):
    total = Counter()
    for bill in made:
        for key, each in bill.totals.items():
            total[key, "amount"] += each.amount
            total[key, "held"] += each.held_us
    return +total


@SEEDED
@given(st.lists(leases(), min_size=1, max_size=12), st.sampled_from(ZONES))
def test_the_months_add_up_to_the_whole_before_rounding(drawn, zone):
    months = [(m.since, m.until) for m in (read_month(month, zone) for month in MONTHS)]
    whole, *parts = bills(drawn, [(months[0][0], months[-1][1]), *months])
    assert sums(*parts) == sums(whole)


@SEEDED
@given(st.lists(leases(), min_size=1, max_size=12))
def test_all_time_costs_what_the_terms_say(drawn):
    expected = Counter()
    for lease in drawn:
        cost = Fraction(repr(lease["price"]))
        if lease["period_s"]:
            began, ended = (
                datetime.fromtimestamp(lease[k], UTC) for k in ("granted_at", "ended_at")
            )
            held_s = Fraction(str(round((ended - began).total_seconds(), 6)))
            cost *= max(held_s, Fraction(lease["minimum_s"])) / Fraction(str(lease["period_s"]))
        expected[lease["gateway"], lease["currency"]] += cost
    [bill] = bills(drawn, [(0, JAN + 400 * DAY)])
    assert {key: total.amount for key, total in bill.totals.items()} == expected


@SEEDED
@given(st.lists(leases(), min_size=1, max_size=12), st.data())
def test_the_lines_add_up_and_their_order_does_not_matter(drawn, data):
    period = [sorted(data.draw(st.tuples(st.sampled_from(EDGES), st.sampled_from(EDGES))))]
    [bill], [shuffled] = bills(drawn, period), bills(data.draw(st.permutations(drawn)), period)
    assert (sums(shuffled), shuffled.accounts()) == (sums(bill), bill.accounts())
    for key, total in bill.totals.items():
        lines = [line for line in bill.listed if (line.account, line.currency) == key]
        assert len(lines) == total.leases
        assert sum(microseconds(line.held_s) for line in lines) == total.held_us
        assert abs(sum(Fraction(line.amount) for line in lines) - total.amount) < 1e-11


@pytest.mark.parametrize(
    ("amount", "currency", "text"),
    [
        ("2.675", "EUR", "2.68"),
        ("2.665", "EUR", "2.67"),
        ("0.004999", "EUR", "0.00"),
        ("1234.5", "JPY", "1235"),
        ("1.79", "HUF", "1.79"),
        ("1.7905", "IQD", "1.791"),
        ("1/3", "KWD", "0.333"),
        ("1e30", "EUR", f"1{'0' * 30}.00"),
        ("1.5e-12", None, "0.0000000000015"),
    ],
)
def test_a_total_is_rounded_to_its_currency(amount, currency, text):
    assert payable(Fraction(amount), currency) == text


def test_a_month_with_a_change_of_summer_time_is_an_hour_off():
    march, october = (read_month(month, ZONES[0]) for month in ("2024-03", "2024-10"))
    assert (march.until - march.since, october.until - october.since) == (743 * 3600, 745 * 3600)
