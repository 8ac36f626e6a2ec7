"""What is wrong with the service or with a region's links and plan, and since when."""

import asyncio
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Literal, get_args

from msgspec import Struct
from msgspec.structs import replace

from broker.pipeline.pipeline import Pipeline
from broker.service.regions import Region
from broker.service.service import Service

Severity = Literal["fault", "warning", "notice"]
"""A notice is of something that someone meant, such as a drain."""
MOST_OF_A_KIND = 5
"""More would push the other kinds off the screen."""

_LOOK_EVERY_S = 1.0


class Problem(Struct, frozen=True):
    kind: str
    severity: Severity
    text: str
    detail: str | None = None
    """The cause, often in a node's or a server's own words."""
    advice: str | None = None
    since: datetime | None = None

    def __str__(self) -> str:
        said = f"{self.text}: {self.detail}" if self.detail else self.text
        return f"{said.removesuffix('.')}. {self.advice}" if self.advice else said


def gravest_first(problems: list[Problem]) -> list[Problem]:
    return sorted(problems, key=lambda problem: get_args(Severity).index(problem.severity))


class ProblemWatch:
    """Times the problems that carry no time of their own, whether or not anyone is reading."""

    def __init__(self, service: Service) -> None:
        self._service = service
        self._since: dict[tuple[str | None, str, str], datetime] = {}

    async def run(self) -> None:
        while True:
            self.look()
            await asyncio.sleep(_LOOK_EVERY_S)

    def look(self) -> dict[str | None, list[Problem]]:
        """By region, with None for the service's own."""
        found: dict[str | None, list[Problem]] = {None: list(_of_service(self._service))}
        for name, region in self._service.regions.by_name.items():
            found[name] = list(_of_region(region))
        known, now, self._since = self._since, datetime.now(UTC), {}
        for scope, problems in found.items():
            for index, problem in enumerate(problems):
                key = scope, problem.kind, problem.text
                self._since[key] = known.get(key, now)
                problems[index] = replace(problem, since=self._since[key])
        return found


def _of_service(service: Service) -> Iterator[Problem]:
    if error := service.health.error:
        yield Problem(
            "journal", "fault", "Nothing is decided, since nothing can be recorded", error
        )
    elif "starting or stopping" in service.why_not_ready():
        yield Problem("starting", "warning", "The service is starting or stopping")
    if error := service.configuration.error:
        text = "The configuration on disk is refused, so the old one stays"
        advice = "Correct it before a restart, which would fail."
        yield Problem("configuration", "warning", text, error, advice)


def _of_region(region: Region) -> Iterator[Problem]:
    pipeline = region.pipeline
    if region.config.winding_down:
        detail = "it has left the configuration, sells nothing, and goes when its leases have ended"
        yield Problem("winding_down", "warning", "The region is winding down", detail)
    if pipeline is None:
        if region.task is not None:
            yield Problem("starting", "warning", "The region is being taken up")
        return
    yield from _of_transports(pipeline)
    state = pipeline.allocator.state
    if not (region.totals.vmis_in_service or region.config.winding_down):
        cause = "no node has announced a VMI."
        if state.config.all_vmis or state.plan_inputs.fleet.announced_nodes():
            cause = "every VMI has a fault, or its node is down, draining or cordoned."
        yield Problem("nothing_for_sale", "fault", "Nothing is for sale", cause)
    if misfit := state.plan_inputs.learner.misfit:
        yield Problem("misfit", "warning", "The requests do not fit the configured demand", misfit)
    if error := pipeline.replanner.error:
        yield Problem("plan", "warning", "A new plan cannot be built, so the old one stays", error)
    for node, cause in list(state.refusals.items())[-MOST_OF_A_KIND:]:
        yield Problem("announcement", "warning", f"The announcement of {node} was refused", cause)


def _of_transports(pipeline: Pipeline) -> Iterator[Problem]:
    for transport, cause in pipeline.troubles().items():
        name = {"mqtt": "MQTT", "kafka": "Kafka"}[transport]
        if pipeline.connections[transport].trouble_kind == "other_seller":
            text = f"Another service sells this region on {name}, so this one sells nothing"
            yield Problem("other_seller", "fault", text, cause)
        else:
            yield Problem(
                "transport", "fault", f"The region cannot hear or answer on {name}", cause
            )
