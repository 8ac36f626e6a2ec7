"""What a node has for sale, as the journal records it for the audit.

It is text: "up"; "up except" and a JSON list of the VMIs that are withdrawn; "up with" and a JSON
object that also has its faults and its slowed delays; or else why it sells nothing.
"""

import math

import msgspec
from msgspec import Struct

_UP_EXCEPT, _UP_WITH = "up except ", "up with "


class Slowed(Struct, frozen=True, omit_defaults=True):
    """The delays that are over the planned ones. None is for a zone or a service that has gone."""

    zones: dict[str, float | None] = {}
    vmis: dict[str, dict[str, float | None]] = {}
    """By VMI and then by service, as in `Vmi.services_ms`."""


class Supply(Struct, frozen=True, omit_defaults=True):
    off_sale: str | None = None
    """Why the whole node is: "draining", "down" or "cordoned"."""
    withdrawn: list[str] = []
    faults: dict[str, str] = {}
    slowed: Slowed = Slowed()

    def sells(self, vmi: str) -> bool:
        return self.off_sale is None and vmi not in self.withdrawn

    def as_text(self) -> str:
        if self.off_sale is not None:
            return self.off_sale
        if self.faults or self.slowed != WHOLE.slowed:
            return _UP_WITH + msgspec.json.encode(self).decode()
        return _UP_EXCEPT + msgspec.json.encode(self.withdrawn).decode() if self.withdrawn else "up"


WHOLE = Supply()


def read_supply(text: str) -> Supply:
    if text.startswith(_UP_WITH):
        return msgspec.json.decode(text.removeprefix(_UP_WITH), type=Supply)
    if text.startswith(_UP_EXCEPT):
        return Supply(withdrawn=msgspec.json.decode(text.removeprefix(_UP_EXCEPT)))
    return WHOLE if text == "up" else Supply(off_sale=text)


def with_infinities(delays_ms: dict[str, float | None]) -> dict[str, float]:
    return {name: math.inf if each is None else each for name, each in delays_ms.items()}
