"""What `fogbroker why` has found, as text."""

from collections import defaultdict
from collections.abc import Iterator
from datetime import datetime
from decimal import Decimal

from broker.accounting.request_story import Asked, LeaseStory, Story, VmiStory
from fogcli.printing.output import print_table, printable
from fogwire.protocol.price_text import format_price

_MOST_OF_A_KIND = 10
"""The fastest few VMIs that stood alike say as much as a thousand would."""
_STANDINGS = {
    "granted": "granted",
    "free": "free",
    "too_dear": "too dear",
    "leased": "leased",
    "avoided": "avoided",
    "faulty": "faulty",
    "off_sale": "off sale",
    "reserved": "reserved",
    "too_slow": "too slow",
    "out_of_reach": "out of reach",
    "other_service": "without the service",
}
"""In the order of how near each came to being granted."""
_DETAILS = {"leased": "to ", "reserved": "for "}
_ENDINGS = {
    "released": "its holder gave it back",
    "cancelled": "its holder cancelled the request",
    "expired": "it was not renewed in time, or reached max_hold",
    "node_down": "its node stayed down for all of node_grace",
    "node_released": "its node ended it",
    "undeliverable": "its node could not be sent it",
}


def print_list(stories: list[Story]) -> None:
    rows = (
        (
            _time(story.at),
            story.region,
            printable(story.request_id),
            _asked(story, story.asked) if story.asked else "",
            _in_short(story),
        )
        for story in stories
    )
    print_table(("time", "region", "request", "asked", "outcome"), rows, left=5)


def print_stories(stories: list[Story]) -> None:
    for number, story in enumerate(stories):
        if number:
            print()
        for label, text in _lines(story):
            print(printable(f"{label:<9}{text}"))
        if story.vmis:
            print()
            _print_vmis(story, story.vmis)


def _in_short(story: Story) -> str:
    if (lease := story.lease) is None:
        return f"declined: {story.reason}" if story.reason else story.outcome
    fate = lease.end_cause or lease.end_reason or "live"
    return printable(f"granted {lease.node}/{lease.vmi} at {_price(story, lease.price)}; {fate}")


def _lines(story: Story) -> Iterator[tuple[str, str]]:
    sender = f"{story.gateway}, to {story.region} over {story.transport}"
    yield "Request", f"{story.request_id} from {sender}, at {_time(story.at)}"
    if story.asked is None:
        yield "Outcome", "cancelled while it held no lease, so that it could get none"
        return
    yield "Asked", _asked(story, story.asked)
    if story.lease is None:
        forwarded = ", and forwarded to the cloud" if story.fallback else ""
        yield "Declined", f"{story.reason}{forwarded}"
        if story.message:
            yield "", story.message
    else:
        yield from _lease_lines(story, story.lease)


def _lease_lines(story: Story, lease: LeaseStory) -> Iterator[tuple[str, str]]:
    terms = f"{_ms(lease.delay_ms)}, at {_price(story, lease.price)}"
    yield "Granted", f"{lease.node}/{lease.vmi}, {terms}, as the lease {lease.lease_id}"
    if lease.ready_at is not None:
        yield "Ready", _time(lease.ready_at)
    elif lease.starting:
        yield "Ready", "not yet" if lease.ended_at is None else "never, so it cost nothing"
    troubles = (
        lease.moved_to and f"its holder moved to {lease.moved_to}",
        lease.degraded and "it became too slow for its deadline",
        lease.at_risk and f"it was put at risk: {lease.at_risk}",
    )
    if told := [each for each in troubles if each]:
        yield "Later", "; ".join(told)
    if lease.ended_at is None:
        yield "Ended", "not yet"
    else:
        ending = f"{lease.end_reason} ({_ENDINGS.get(lease.end_reason or '')})"
        causes = ": ".join(filter(None, (ending, lease.end_cause, lease.end_detail)))
        yield "Ended", f"{_time(lease.ended_at)}, {causes}"
    amount = f"{Decimal(lease.amount):,f} {story.currency or ''}".rstrip()
    so_far = " so far" if lease.ended_at is None else ""
    yield "Cost", f"{amount} for {lease.held_s:,.3f} s{so_far}, to the account {lease.account}"


def _asked(story: Story, asked: Asked) -> str:
    parts = (
        f"within {_ms(asked.deadline_ms)}",
        asked.service and f"for {asked.service}",
        asked.zone and f"from {asked.zone}",
        asked.prefer == "price" and "the cheapest",
        asked.max_price is not None and f"at most {_price(story, asked.max_price)}",
        asked.avoid and f"not on {' or '.join(asked.avoid)}",
        asked.valid_until and f"until {_time(asked.valid_until)}",
    )
    return printable(", ".join(part for part in parts if part))


def _print_vmis(story: Story, vmis: list[VmiStory]) -> None:
    alike = defaultdict(list)
    for vmi in sorted(vmis, key=lambda vmi: (vmi.delay_ms is None, vmi.delay_ms)):
        alike[vmi.standing].append(vmi)
    rows = []
    for standing, words in _STANDINGS.items():
        for vmi in alike[standing][:_MOST_OF_A_KIND]:
            detail = f" {_DETAILS[standing]}" if standing in _DETAILS else ": "
            rows.append(
                (
                    f"{vmi.node}/{vmi.vmi}",
                    "" if vmi.delay_ms is None else _ms(vmi.delay_ms),
                    "" if vmi.price is None else _price(story, vmi.price),
                    words + (printable(detail + vmi.detail) if vmi.detail else ""),
                )
            )
        if (more := len(alike[standing]) - _MOST_OF_A_KIND) > 0:
            rows.append((f"and {more:,} more", "", "", words))
    print_table(("VMI", "delay", "price", "at that moment"), rows, left=4)


def _price(story: Story, price: float) -> str:
    return format_price(price, story.currency, story.price_period_s)


def _ms(delay_ms: float) -> str:
    return f"{format_price(delay_ms)} ms"


def _time(moment: datetime) -> str:
    return f"{moment:%Y-%m-%dT%H:%M:%S}.{moment.microsecond // 1000:03}Z"
