"""What the recent declines say is wrong."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from datetime import datetime

from broker.config.model import RegionConfig
from broker.journal.history import utc
from broker.monitoring.problems import Problem
from broker.pipeline.last_hour import Minute

_RECENT_S, _ENOUGH_DECISIONS = 300, 30
"""The last five minutes are judged. On a quiet site that goes back until it has so many."""
_FEWEST_DECISIONS = 10
"""Of fewer, half are too often declined by chance."""
_MANY = 0.1
"""A share that one gateway's odd request does not reach."""


def decline_problems(config: RegionConfig, hour: Sequence[Minute]) -> Iterator[Problem]:
    recent = _recent(hour)
    outcomes = sum((Counter(minute.decisions) for minute in recent), Counter[str]())
    asked, idle = outcomes.total(), sum(minute.idle_declines for minute in recent)
    if asked < _FEWEST_DECISIONS or config.winding_down:
        return
    declined = asked - outcomes["granted"]
    if config.objective == "revenue" and 2 * declined > asked and 2 * idle > declined:
        yield Problem(
            "objective",
            "warning",
            f"{declined:,} of the last {asked:,} requests were declined, {idle:,} of them while "
            "half or more of the fleet stood idle",
            "the objective is the cause. To earn the most, the region keeps its VMIs for requests "
            "that would pay more",
            'To serve more of them, set objective = "qoe" in the region, or have gateways ask with '
            'prefer = "price".',
            _since(hour, lambda minute: minute.idle_declines),
        )
    for reason, what, advice in (
        (
            "no_match",
            "asked for a service or a zone that no VMI has for them",
            "Compare the names in the decisions with those that the nodes list.",
        ),
        ("overloaded", "were turned away undecided", "Look for a gateway that floods the region."),
    ):
        if outcomes[reason] > _MANY * asked and (since := _since_reason(hour, reason)):
            text = f"{outcomes[reason]:,} of the last {asked:,} requests {what}"
            yield Problem(reason, "warning", text, None, advice, since)


def _recent(hour: Sequence[Minute]) -> list[Minute]:
    recent, decisions = [], 0
    for minute in reversed(hour):
        if decisions >= _ENOUGH_DECISIONS and hour[-1].start - minute.start >= _RECENT_S:
            break
        recent.append(minute)
        decisions += sum(minute.decisions.values())
    return recent


def _since_reason(hour: Sequence[Minute], reason: str) -> datetime | None:
    """None if there has been no such decline lately."""
    lately = [minute for minute in hour if hour[-1].start - minute.start < _RECENT_S]
    if not any(reason in minute.decisions for minute in lately):
        return None
    return _since(hour, lambda minute: minute.decisions.get(reason, 0))


def _since(hour: Sequence[Minute], count: Callable[[Minute], int]) -> datetime:
    """The start of the latest run of minutes that have any. Short gaps do not end a run."""
    starts = [minute.start for minute in hour if count(minute)]
    since = starts.pop()
    while starts and since - starts[-1] <= _RECENT_S:
        since = starts.pop()
    return utc(since)
