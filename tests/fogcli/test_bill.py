"""`bill`, its statement, and the ledger's flags for money."""

import asyncio
import csv

import pytest
from msgspec.structs import replace
from playwright.sync_api import sync_playwright

from broker.accounting import statement
from broker.journal.choose_database import database_at
from broker.journal.retention import delete_old_leases
from tests.broker.accounting.books import DAY, HOUR, HOURLY, JAN, STEADY, hold, region
from tests.fogcli.in_process import fogbroker
from tests.release import journals
from tests.servers.machine import CHECKOUT, program

HOSTILE = "=1+1<img src=x>"
BILLING = replace(HOURLY, accounts=(*HOURLY.accounts, ("odd", HOSTILE)))


def write(state, keep_s=None):
    """Six hours either side of the end of January in UTC, and a lease that is still live."""

    async def run():
        async with database_at(str(state), writable=True) as database:
            plant = await region(database, JAN + 31 * DAY - 6 * HOUR, billing=BILLING)
            hold(plant, HOUR, "odd")
            hold(plant, 11 * HOUR, "acme-1")
            plant.reload(**STEADY | {"billing": replace(BILLING, currency="JPY")})
            plant.allocate(gateway="acme-2", request_id="live")
            plant.wait(HOUR)
            await plant.commit()
            if keep_s:
                await delete_old_leases(database, "plant", keep_s, plant.allocator.progress())

    asyncio.run(run())
    return "--state", state


@pytest.fixture(scope="module")
def state(tmp_path_factory):
    return write(tmp_path_factory.mktemp("books") / "books.db")


def table(outcome):
    return list(csv.DictReader(outcome.out.splitlines()))


@pytest.mark.parametrize(("zone", "hours"), [("UTC", 5), ("Europe/Berlin", 4), ("Etc/GMT+2", 7)])
def test_a_month_is_the_zones(state, zone, hours):
    bill = fogbroker("bill", *state, "--month", "2024-01", "--timezone", zone, "--json").json()
    assert [(row["account"], row["held_s"]) for row in bill["accounts"]] == [
        (HOSTILE, HOUR),
        ("acme", hours * HOUR),
    ]
    assert (bill["status"], bill["timezone"]) == ("final", zone)


def test_the_csv_keeps_names_as_text_and_marks_a_provisional_bill(state):
    outcome = fogbroker("bill", *state, "--since", "2024-01-01", "--until", "2024-03-01")
    assert [(row["account"], row["currency"], row["status"]) for row in table(outcome)] == [
        (f"'{HOSTILE}", "EUR", "provisional"),
        ("acme", "EUR", "provisional"),
        ("acme", "JPY", "provisional"),
    ]
    assert (outcome.status, "1 lease is not yet known" in outcome.err) == (0, True)


def test_leases_are_listed_in_either_form(state):
    flags = *state, "--month", "2024-02", "--account", "acme", "--leases"
    rows, bill = table(fogbroker("bill", *flags)), fogbroker("bill", *flags, "--json").json()
    assert [row["amount"] for row in rows] == [row["amount"] for row in bill["leases"]]
    assert [row["held_from"] for row in rows] == ["2024-02-01T00:00:00Z", "2024-02-01T06:00:00Z"]
    assert bill["accounts"][0]["amount"] == f"{float(rows[0]['amount']):.2f}"


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("", "give either --month"),
        ("--month 2024-01 --since 24h", "give either --month"),
        ("--month 2024-13", "must be a year and a month"),
        ("--month 2024-01 --timezone berlin", "did you mean Europe/Berlin?"),
        ("--month 2024-01 --timezone ../..", "is not a time zone"),
        ("--since 0001-01-01 --until 0", "between the years"),
        ("--since 2024-10-27T02:30 --until 0 --timezone CET", "2024-10-27T02:30:00+01:00"),
        ("--month 2024-01 --report no/such/folder.html", "cannot be written"),
    ],
)
def test_a_bad_flag_is_named(state, flags, cause):
    outcome = fogbroker("bill", *state, *flags.split())
    assert (outcome.status, outcome.out, cause in outcome.err) == (2, "", True), outcome.err


def test_a_statement_has_a_limit(state, tmp_path, monkeypatch):
    monkeypatch.setattr(statement, "MOST_LINES", 1)
    outcome = fogbroker("bill", *state, "--month=2024-01", "--leases", f"--report={tmp_path}/s")
    assert (outcome.status, "at most 1 leases" in outcome.err) == (2, True)


def test_a_partly_deleted_period_is_never_printed_as_whole(tmp_path):
    state = write(tmp_path / "books.db", keep_s=6 * HOUR)
    bill = fogbroker("bill", *state, "--month", "2024-01")
    assert (bill.status, [row["status"] for row in table(bill)]) == (1, ["incomplete"])
    for said in bill.err, fogbroker("audit", *state).out, fogbroker("ledger", *state).err:
        assert "keep_leases has deleted leases that plant had until 2024-01-31" in said
    assert fogbroker("bill", *state, "--month", "2024-02").status == 0


@pytest.mark.parametrize("kind", ["sqlite", "postgres"])
def test_the_releases_leases_were_charged_once_with_no_currency(kind, request, tmp_path):
    pinned = CHECKOUT / "tests/release/pinned/7607d4c/journals"
    if kind == "sqlite":
        state = "--state", journals.restore_sqlite(pinned, tmp_path)
    else:
        state = "--state", journals.restore_postgres(pinned, request.getfixturevalue("postgres"))
    leases = fogbroker("ledger", *state, "--json").json()
    accounts = fogbroker("bill", *state, "--month", "2024-01", "--json").json()["accounts"]
    assert sum(row["leases"] for row in accounts) == len(leases) > 0
    for row in accounts:
        paid = sum(lease["price"] for lease in leases if lease["gateway"] == row["account"])
        assert (row["currency"], float(row["amount"])) == (None, pytest.approx(paid))


@pytest.mark.parametrize(
    ("flags", "gateways"),
    [
        ("--account acme", ["acme-1", "acme-2"]),
        ("--account acme --ended", ["acme-1"]),
        ("--live", ["acme-2"]),
        ("--request-id live", ["acme-2"]),
        ("--node near --until 2024-02-01", ["odd", "acme-1"]),
        ("--node far", []),
    ],
)
def test_the_ledger_selects(state, flags, gateways):
    rows = table(fogbroker("ledger", *state, *flags.split()))
    assert [row["gateway"] for row in rows] == gateways


def test_the_ledgers_amounts_come_after_its_columns(state):
    plain, rows = (table(fogbroker("ledger", *state, *more)) for more in ([], ["--amounts"]))
    assert [*rows[0]] == [*plain[0], "held_s", "amount", "currency", "account", "price_period_s"]
    for row, hours in zip(rows, (1, 11, 1), strict=True):
        assert float(row["held_s"]) == hours * HOUR
        assert float(row["amount"]) == pytest.approx(hours * float(row["price"]))


@pytest.mark.server
def test_the_statement_is_text_that_needs_nothing_and_fits_the_paper(state, tmp_path):
    report, chromium = tmp_path / "s.html", program("chromium", install="the package chromium")
    period = "--since", "2024-01-01", "--until", "2024-03-01"
    assert fogbroker("bill", *state, *period, "--leases", "--report", report).status == 0
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium)
        # A4, less the margins.
        page, fetched = browser.new_page(viewport={"width": 680, "height": 1000}), []
        page.on("request", lambda request: fetched.append(request.url))
        page.emulate_media(media="print")
        page.goto(report.as_uri())
        assert page.title() == "Statement (provisional)"
        assert page.locator("h2").all_inner_texts()[:3] == [
            "Amounts in EUR",
            "Amounts in JPY",
            f"Leases of {HOSTILE}, in EUR",
        ]
        assert (fetched, page.locator("img").count()) == ([report.as_uri()], 0)
        assert page.evaluate("document.documentElement.scrollWidth") <= 680
