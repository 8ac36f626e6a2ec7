"""The manual's table of the largest answers, for devices with small buffers."""

import re
from datetime import UTC, datetime
from typing import get_args

import pytest
from msgspec import inspect

from fogwire.messages import Decision, Declined
from fogwire.protocol.codec import encode
from tests.servers.machine import CHECKOUT

SECTION = (CHECKOUT / "docs/protocol.md").read_text().partition("### The size of an answer")[2]
STATED = dict(re.findall(r"(?m)^\| `(\w+)` \| (\d+)", SECTION.partition("\n#")[0]))
LONGEST = {
    "lease_id": "x" * 32,
    "currency": "EUR",
    "reason": "deadline_infeasible",
    "fallback": "cloud",
    "code": "request_id_reused",
    "leases": [],
    "meets_deadline": False,
    "starting": True,
    **dict.fromkeys(["cause", "at_risk"], "out_of_reach"),
    **dict.fromkeys(["zone", "service", "detail"], ""),
    **dict.fromkeys(["request_id", "node", "vmi", "address", "message"], ""),
    **dict.fromkeys(["decided_at", "expires_at"], datetime(2026, 1, 1, 0, 0, 0, 1, UTC)),
}
LONGEST_NUMBER = 0.000012345678901234567


@pytest.mark.parametrize("kind", get_args(Decision))
def test_the_manual_gives_each_answers_largest_size(kind):
    names = [field.name for field in inspect.type_info(kind).fields]
    if kind is Declined:
        names = [name for name in names if name not in ("message", "fastest_ms", "cheapest_price")]
    largest = kind(**{name: LONGEST.get(name, LONGEST_NUMBER) for name in names})
    assert STATED.get(kind.__struct_config__.tag) == str(len(encode(largest)))
