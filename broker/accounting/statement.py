"""A bill as a page to send or print."""

from collections import defaultdict
from datetime import datetime, time, timedelta
from decimal import Decimal
from pathlib import Path

from broker.accounting.bill import AccountRow, Bill, LeaseRow
from broker.accounting.lease_costs import EXACT
from broker.reports.html_page import Report
from fogwire.protocol.price_text import format_price

MOST_LINES = 50_000
"""A thousand printed pages, and about what a browser will lay out."""
_LINE_PLACES = 6


def write_statement(path: Path, bill: Bill, lines: list[LeaseRow] | None) -> None:
    since, until = bill.local(bill.period.since), bill.local(bill.period.until)
    whose = "" if bill.account is None else f" for {bill.account}"
    mark = "" if bill.status == "final" else f" ({bill.status})"
    month = _month(since, until)
    page = Report(f"Statement{whose}{f', {month}' if month else ''}{mark}")
    where = "" if bill.region is None else f" Region {bill.region} only."
    page.paragraph(f"From {_time(since)} up to {_time(until)}, {bill.zone} time.{where}")
    for note in bill.notes():
        page.notice(note)
    if not (accounts := bill.accounts()):
        page.paragraph("No lease is recorded in this period.")
    by_currency: defaultdict[str | None, list[AccountRow]] = defaultdict(list)
    for row in accounts:
        by_currency[row.currency].append(row)
    for currency in sorted(by_currency, key=lambda code: (code is None, code)):
        _add_totals(page, currency, by_currency[currency])
    by_account: defaultdict[tuple[str, str | None], list[LeaseRow]] = defaultdict(list)
    for line in lines or ():
        by_account[line.account, line.currency].append(line)
    for row in accounts if lines else ():
        _add_leases(page, row, by_account[row.account, row.currency])
    page.write(path)


def _add_totals(page: Report, currency: str | None, rows: list[AccountRow]) -> None:
    page.heading(f"Amounts in {currency}" if currency else "Amounts with no currency")
    amount = Decimal(0)
    for row in rows:
        amount = EXACT.add(amount, Decimal(row.amount))
    leases, held_s = sum(row.leases for row in rows), sum(row.held_s for row in rows)
    total = ("Total", f"{leases:,}", _hours(held_s), f"{amount:,f}")
    page.table(
        ("Account", "Leases", "Held (h:m:s)", currency or "Amount"),
        ((r.account, f"{r.leases:,}", _hours(r.held_s), f"{Decimal(r.amount):,f}") for r in rows),
        left=1,
        total=total if len(rows) > 1 else None,
    )


def _add_leases(page: Report, account: AccountRow, lines: list[LeaseRow]) -> None:
    currency = account.currency
    page.heading(f"Leases of {account.account}" + (f", in {currency}" if currency else ""))
    total = _hours(account.held_s), "", "", f"{Decimal(account.amount):,f}"
    page.table(
        ("Gateway", "VMI", "From", "Held (h:m:s)", "Minimum adds", "Price", currency or "Amount"),
        (
            (
                line.gateway,
                f"{line.region}/{line.node}/{line.vmi}",
                _time(line.held_from),
                _hours(line.held_s),
                _hours(line.minimum_adds_s) if line.minimum_adds_s else "",
                format_price(line.price, currency, line.price_period_s),
                f"{Decimal(line.amount):,.{_LINE_PLACES}f}" if currency else line.amount,
            )
            for line in lines
        ),
        left=2,
        total=("Total, rounded" if currency else "Total", "", "", *total),
    )


def _month(since: datetime, until: datetime) -> str | None:
    """The name of the period, if it is a calendar month."""
    whole = since.day == 1 and since.time() == until.time() == time()
    if whole and until.date() == (since.date() + timedelta(days=31)).replace(day=1):
        return f"{since:%B %Y}"
    return None


def _time(moment: datetime) -> str:
    return f"{moment:%Y-%m-%d %H:%M:%S}"


def _hours(seconds: float) -> str:
    minutes, milliseconds = divmod(round(seconds * 1000), 60_000)
    return f"{minutes // 60:,}:{minutes % 60:02}:{milliseconds / 1000:06.3f}"
