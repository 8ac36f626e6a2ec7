"""What a region has learnt, read from its journal and written as `fogbroker fit` writes a fit."""

from collections.abc import Iterator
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
from broker.learning.learner import Memory
from fogsim.fitting.toml_lines import array, comment

_FEW_REQUESTS = 100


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
    learnt = Learnt(
        region=region,
        requests=known.requests,
        duration_s=known.duration_s,
        holds=known.leases_ended,
        warnings=list(_warnings(known)),
    )
    if known.estimate is not None and known.changed_at_s is not None:
        learnt = replace(
            learnt,
            rate_per_s=min(max(known.rate.per_s, MIN_RATE_PER_S), MAX_RATE_PER_S),
            interarrival_cv=known.gaps.cv,
            mean_hold_s=min(known.hold.mean_s, MAX_DURATION_S),
            deadlines_ms=known.estimate.deadlines_ms,
            weights=known.estimate.weights,
            smooth=known.estimate.smooth,
            changed_at=utc(known.changed_at_s - clock_offset_s),
        )
    return replace(learnt, toml="\n".join(_lines(learnt)) + "\n")


def _warnings(known: Memory) -> Iterator[str]:
    if known.estimate is None:
        yield "nothing has been learnt yet; a running service records it about once a minute"
        return
    if known.requests < _FEW_REQUESTS:
        yield f"{known.requests} requests are too few for more than a rough estimate"
    if not known.leases_ended:
        yield "no lease has ended yet, so the mean hold is only the time held so far"
    if (shares := known.gateways).believed < 1:
        yield (
            f"gateway {shares.busiest} asks far more than the others, so only "
            f"{shares.believed:.0%} of its requests count as demand"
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
    if learnt.smooth:
        yield "smooth = true    # each weight is spread from its deadline to the next shorter one"
    # A class that was rounded down would decline the requests that it stands for.
    write = "{:.7g}".format if learnt.smooth else repr
    yield from array("deadlines_ms", map(write, learnt.deadlines_ms or ()))
    yield from array("weights", (f"{weight:g}" for weight in learnt.weights or ()))
