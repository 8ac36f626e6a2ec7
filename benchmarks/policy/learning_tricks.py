"""A seeded search for cheap behaviours of one or two gateways that cost the others their grants.

Run it as `python -m benchmarks.policy.learning_tricks [TRIALS] [--seed S]`. Half of the trials are
drawn at random, and the rest change one thing in the worst so far. A trial takes about 2 s.

A behaviour is cheap if it pays under a tenth of what the others would have. One that takes the
grants by holding the VMIs is counted apart, since that is for a quota or `max_hold` to stop.
"""

import argparse
import math
import random
from dataclasses import asdict, dataclass, replace
from functools import cache
from typing import Any

import msgspec

from benchmarks.support.harness import report
from broker.config.model import Billing, RegionConfig
from tests.broker.learning.tricks import BY_THE_HOUR, NODES, Tally, Trick, play, region_of

_CHEAP, _HOLDS_THE_FLEET, _HARM = 0.1, 0.1, 0.15
_BILLINGS = {
    "none": None,
    "once": Billing("EUR"),
    "rate": BY_THE_HOUR,
    "floor": Billing("EUR", per_s=3600.0, minimum_s=1.0, floor=0.0005),
    "ceiling": Billing("EUR", per_s=3600.0, ceiling=0.005),
}
_SITES: dict[str, tuple[Any, ...]] = {
    "billing": tuple(_BILLINGS),
    "objective": ("revenue", "revenue", "qoe"),
    "deadlines": ("hard", "hard", "hard", "soft"),
    "slowest_ms": (4.0, 40.0),
    "load": (8.0, 20.0, 60.0),
    "quota": (None, None, 5),
}
_TRICKS: dict[str, tuple[Any, ...]] = {
    "requests": (0.01, 0.05, 0.05, 0.3, 1.0, 5.0),
    "deadline_ms": (0.01, 1.9, 2.05, 5.0, 5.0, 20.0, 45.0, 300.0, 5000.0),
    "max_price": (None, None, None, 0.0, 1e-4, 0.003, 0.02),
    "hold_s": (0.002, 0.002, 1.0, 6.0, 20.0, 60.0),
    "prefer": ("speed", "speed", "price"),
    "avoid": ((), (), (), NODES[:1], NODES[:3], NODES),
    "again": (False,) * 7 + (True,),
    "cancels": (False, False, True),
    "gets_ready": (True, True, True, False),
    "keeps": (0, 0, 0, 1),
    "walks_above": (math.inf, math.inf, 0.0, 0.01),
    "bursts": (0, 0, 3, 12),
    "from_share": (0.0, 0.0, 0.3, -0.3),
}


@dataclass(frozen=True)
class TrickedSite:
    billing: str
    objective: Any
    deadlines: Any
    slowest_ms: float
    load: float
    quota: int | None

    def region(self) -> RegionConfig:
        return msgspec.structs.replace(
            region_of(_BILLINGS[self.billing], self.slowest_ms),
            objective=self.objective,
            deadlines=self.deadlines,
            max_leases_per_gateway=self.quota,
        )


@dataclass(frozen=True)
class Trial:
    site: TrickedSite
    tricks: tuple[Trick, ...]
    lost: float
    paid: float
    held: float
    """Each is a share of the honest gateways' own when they are left alone."""

    def __str__(self) -> str:
        plain = asdict(Trick())
        tricks = [{k: v for k, v in asdict(each).items() if v != plain[k]} for each in self.tricks]
        return f"lost {self.lost:.0%}, paid {self.paid:.1%}: {asdict(self.site)} {tricks}"


@cache
def calm(site: TrickedSite) -> Tally:
    return play(site.region(), load=site.load)


@cache
def trial(site: TrickedSite, tricks: tuple[Trick, ...]) -> Trial:
    before, after = calm(site), play(site.region(), tricks, load=site.load)
    lost = 1 - after.grants[True] / before.grants[True]
    paid, held = after.paid[False] / before.paid[True], after.held_s[False] / before.held_s[True]
    return Trial(site, tricks, lost, paid, held)


def search(count: int, seed: int) -> list[Trial]:
    """The cheap ones, worst first."""
    dice = random.Random(seed)

    def drawn(choices: dict[str, tuple[Any, ...]], keys: int | None = None) -> dict[str, Any]:
        return {
            key: dice.choice(choices[key]) for key in dice.sample([*choices], keys or len(choices))
        }

    sites = [TrickedSite(**drawn(_SITES)) for _ in range(max(count // 10, 1))]
    found: list[Trial] = []
    for number in range(count):
        parents = [each for each in found if each.held < _HOLDS_THE_FLEET][:5]
        if number < count / 2 or not parents:
            site = dice.choice(sites)
            tricks = tuple(Trick(**drawn(_TRICKS)) for _ in range(dice.randint(1, 2)))
        else:
            site, tricks = (parent := dice.choice(parents)).site, parent.tricks
            tricks = tuple(replace(each, **drawn(_TRICKS, 2)) for each in tricks)
        if (result := trial(site, tricks)).paid < _CHEAP and result not in found:
            found = sorted([*found, result], key=lambda each: -each.lost)
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("trials", nargs="?", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    cheap = search(given.trials, given.seed)
    for name, holds in (("by moving prices", False), ("by holding VMIs", True)):
        trials = [each for each in cheap if (each.held >= _HOLDS_THE_FLEET) == holds]
        harmful = sum(each.lost > _HARM for each in trials)
        report(f"cheap, and cost over {_HARM:.0%} {name}", f"{harmful} of {len(trials)}")
        for each in trials[: 3 if holds else 10]:
            print(f"    {each}")
