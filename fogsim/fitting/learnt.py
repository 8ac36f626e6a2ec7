"""What a region has learnt, read from its journal and written as `fogbroker fit` writes a fit."""

from collections.abc import Collection, Iterator
from datetime import datetime

import msgspec
from msgspec import Struct
from msgspec.structs import replace

from broker.config.units import (
    MAX_DURATION_S,
    MAX_RATE_PER_S,
    MIN_RATE_PER_S,
    format_duration,
    format_rate,
)
from broker.errors import BadInputError
from broker.journal.database import Database
from broker.journal.history import recorded_regions, utc
from broker.learning.memory import (
    Memory,
    ServiceMemory,
    overall,
    zone_shares,
)
from fogsim.fitting.toml_lines import array, comment

FEW_REQUESTS = 100
"""With fewer, chance alone moves the rate by over a tenth."""


class Learnt(Struct, frozen=True, kw_only=True):
    """Before the first estimate, what depends on one is None."""

    region: str
    requests: int
    duration_s: float
    rate_per_s: float | None = None
    interarrival_cv: float | None = None
    holds: int
    mean_hold_s: float | None = None
    deadlines_ms: tuple[float, ...] | None = None
    weights: tuple[float, ...] | None = None
    smooth: bool = False
    changed_at: datetime | None = None
    warnings: list[str]
    toml: str = ""
    zones: dict[str, float] = {}
    """The share of the requests that come from each."""
    services: dict[str, dict[str, float]] = {}
    """The `rate_per_s` and `mean_hold_s` of each that has a name."""


async def learnt_by(database: Database, region: str | None) -> Learnt:
    regions = await recorded_regions(database, region)
    if not regions:
        raise BadInputError(f"{database.where} has served no region yet")
    if len(regions) > 1:
        raise BadInputError(f"choose a region with --region: {', '.join(regions)}")
    [(name, progress)] = regions.items()
    rows = await database.fetch("SELECT body FROM fog_estimates WHERE region = ?", name)
    known = msgspec.json.decode(rows[0][0], type=Memory) if rows else Memory()
    return describe_memory(name, known, progress.clock_offset_s)


def describe_memory(region: str, known: Memory, clock_offset_s: float = 0.0) -> Learnt:
    """`clock_offset_s` is how far the region's time is ahead of the wall clock."""
    services = known.by_service()
    each_known, estimate = services.values(), overall(services)
    learnt = Learnt(
        region=region,
        requests=sum(each.requests for each in each_known),
        duration_s=max(each.duration_s for each in each_known),
        holds=sum(each.leases_ended for each in each_known),
        warnings=[],
    )
    if estimate is not None:
        # The plan may be for a longer hold than was measured, and lags a little behind.
        active = {
            name: each for name, each in services.items() if each.estimate and not each.silent
        }
        rates = {name: each.rate.per_s for name, each in active.items()}
        load = sum(rates[name] * each.hold.mean_s for name, each in active.items())
        rate_per_s = sum(rates.values()) or estimate.rates_per_s[0]
        learnt = replace(
            learnt,
            rate_per_s=min(max(rate_per_s, MIN_RATE_PER_S), MAX_RATE_PER_S),
            interarrival_cv=max(each_known, key=lambda each: each.requests).gaps.cv,
            mean_hold_s=min(load / rate_per_s or known.hold.mean_s, MAX_DURATION_S),
            deadlines_ms=estimate.deadlines_ms,
            weights=estimate.weights,
            smooth=estimate.smooth,
            changed_at=utc(max(each.changed_at_s or 0.0 for each in each_known) - clock_offset_s),
            zones=zone_shares(estimate.requests),
            services={
                name: {"rate_per_s": rates[name], "mean_hold_s": each.hold.mean_s}
                for name, each in sorted(known.services.items())
                if name in active
            },
        )
    warnings = list(_warnings(learnt, each_known))
    return replace(learnt, warnings=warnings, toml="\n".join(_lines(learnt)) + "\n")


def _warnings(learnt: Learnt, services: Collection[ServiceMemory]) -> Iterator[str]:
    if learnt.rate_per_s is None:
        yield "nothing has been learnt yet; a running service records it about once a minute"
        return
    if learnt.requests < FEW_REQUESTS:
        yield f"{learnt.requests} requests are too few for more than a rough estimate"
    if not learnt.holds:
        yield "no lease has ended yet, so the mean hold is only the time held so far"
    for gateway, share in sorted(
        filter(None, (one.payments.most_discounted() for one in services))
    ):
        yield (
            f"gateway {gateway} pays for little of what it asks, so only {share:.0%} of its "
            "requests count as demand"
        )
    if any(capped for each in services for _, capped in each.sample_terms):
        yield (
            "some requests count as less urgent than they say, since their max_price or the "
            "ceiling is below what their deadline is worth"
        )


def _lines(learnt: Learnt) -> Iterator[str]:
    yield f"[regions.{learnt.region}.demand]"
    if learnt.rate_per_s is None or learnt.mean_hold_s is None:
        yield f"# Nothing has been learnt from {learnt.requests:,} requests."
        yield "learn = true"
        return
    yield from comment(
        f"Learnt from {learnt.requests:,} requests and {learnt.holds:,} ended leases in "
        f"{format_duration(learnt.duration_s)}. The estimate last changed at "
        f"{learnt.changed_at:%Y-%m-%dT%H:%M:%SZ}. Add learn = true to take it as a first guess."
    )
    yield f'rate = "{format_rate(learnt.rate_per_s)}"'
    yield f'mean_hold = "{format_duration(learnt.mean_hold_s)}"'
    if learnt.zones or learnt.services:
        yield "learn = true    # a region with zones or services always learns"
    if learnt.smooth:
        yield "smooth = true    # each weight is spread from its deadline to the next shorter one"
    # A class that was rounded down would decline the requests that it stands for.
    write = "{:.7g}".format if learnt.smooth else repr
    yield from array("deadlines_ms", map(write, learnt.deadlines_ms or ()))
    yield from array("weights", (f"{weight:g}" for weight in learnt.weights or ()))
    for service, load in learnt.services.items():
        rate, hold = format_rate(load["rate_per_s"]), format_duration(load["mean_hold_s"])
        yield f"# Service {service}: {rate}, held for {hold} on average"
    for zone, share in learnt.zones.items():
        yield f"# Zone {zone}: {share:.1%} of the requests"
