"""What is wrong with a region's workers, VMIs and nodes. Like cases are told together."""

from collections.abc import Collection, Iterator, Mapping
from datetime import datetime
from itertools import islice

from broker.journal.history import utc
from broker.monitoring.fleet import without_lease_ids
from broker.monitoring.fleet_survey import Onsets, Survey, Tally, latest
from broker.monitoring.problems import MOST_OF_A_KIND, Problem
from broker.pipeline.worker_failures import MOST_NAMED, FailureRun
from fogwire.messages import DEFAULT_SERVICE

_NAMES_IN_A_SENTENCE = 4


def failing_workers(runs: Mapping[str, FailureRun]) -> Iterator[Problem]:
    """One failure may be its task's own, so it takes two to make a fault."""
    worst = sorted(runs.items(), key=lambda pair: -pair[1].count)[:MOST_OF_A_KIND]
    for service, run in worst:
        workers = "A worker" if run.count == 1 else f"{run.count:,} workers"
        of = "" if service == DEFAULT_SERVICE else f" of {service}"
        nodes, gateways = (_among(names) for names in (run.nodes, run.gateways))
        yield Problem(
            "workers_failing",
            "warning" if run.count == 1 else "fault",
            f"{workers}{of} failed on {nodes}, for {gateways}",
            run.detail and without_lease_ids(run.detail),
            f"The latest was at {utc(run.last_at):%H:%M:%S} UTC. Its node's log has the output.",
            utc(run.since),
        )


def fleet_problems(survey: Survey) -> Iterator[Problem]:
    yield from _faults(survey.faults)
    if down := survey.down:
        text = _said(down, "The node {} is down", "The nodes {} are down")
        yield Problem("node_down", "fault", text, since=_earliest(down))
    if survey.whole.in_service:
        yield from _unserved("service", "No VMI in service runs {}", survey.services)
        yield from _unserved("zone", "No VMI in service is in reach of {}", survey.zones())
    for node in survey.with_twins[:MOST_OF_A_KIND]:
        twins = _listed([twin.connection for twin in node.twins])
        yield Problem(
            "twins",
            "warning",
            f"{len(node.twins) + 1} agents run under the name {node.name}",
            f"the leases go to {node.connection}, and none to {twins}",
            "Stop one, or give each a name of its own.",
            min(twin.since for twin in node.twins),
        )
    if slow := survey.slow:
        text = _said(
            slow,
            "The VMI {} is now slower than its holder's deadline",
            "The VMIs {} are now slower than their holders' deadlines",
        )
        yield Problem("degraded", "warning", text, since=_earliest(slow))
    if off := survey.off_sale:
        text = _said(off, "The node {} is", "The nodes {} are") + " draining or cordoned"
        yield Problem("off_sale", "notice", text, since=_earliest(off))


def _faults(faults: Mapping[str, Onsets]) -> Iterator[Problem]:
    groups = sorted(faults.items(), key=lambda pair: -len(pair[1]))
    for detail, vmis in groups[:MOST_OF_A_KIND]:
        text = _said(vmis, "The VMI {} has a fault", "The VMIs {} have a fault")
        yield Problem("vmi_fault", "fault", text, detail, since=_earliest(vmis))
    if rest := {vmi: at for _, vmis in groups[MOST_OF_A_KIND:] for vmi, at in vmis.items()}:
        text = _said(rest, "The VMI {} has another fault", "The VMIs {} have other faults")
        yield Problem("vmi_fault", "fault", text, since=_earliest(rest))


def _unserved(kind: str, sentence: str, tallies: Mapping[str, Tally]) -> Iterator[Problem]:
    lost = {name: tally.last_loss_at for name, tally in tallies.items() if not tally.in_service}
    if lost:
        names = ["requests that name no service" if n == DEFAULT_SERVICE else n for n in lost]
        text = sentence.format(_listed(names if kind == "service" else lost))
        yield Problem(f"{kind}_unserved", "fault", text, since=latest(lost.values()))


def _earliest(onsets: Onsets) -> datetime | None:
    return min(filter(None, onsets.values()), default=None)


def _said(names: Collection[str], of_one: str, of_several: str) -> str:
    return (of_one if len(names) == 1 else of_several).format(_listed(names))


def _listed(names: Collection[str], *, whole: bool = True) -> str:
    shown = list(islice(names, _NAMES_IN_A_SENTENCE))
    if more := len(names) - len(shown):
        shown.append(f"{more:,} more" if whole else "others")
    return " and ".join(filter(None, (", ".join(shown[:-1]), shown[-1])))


def _among(latest_few: list[str]) -> str:
    return _listed(sorted(latest_few), whole=len(latest_few) < MOST_NAMED)
