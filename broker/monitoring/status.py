"""What `/status` says. It holds no secret and no lease id."""

from collections.abc import Mapping
from datetime import UTC, datetime
from importlib.metadata import version
from typing import Any

import msgspec

from broker.journal.history import utc
from broker.monitoring.decisions import describe_decision
from broker.monitoring.decline_problems import decline_problems
from broker.monitoring.fleet_problems import failing_workers, fleet_problems
from broker.monitoring.fleet_survey import LEASE_STATES, Survey, Tally
from broker.monitoring.prices import price_rows
from broker.monitoring.problems import Problem, ProblemWatch, gravest_first
from broker.monitoring.time_slicing import Steps
from broker.pipeline.bounded_counters import NamedCounts
from broker.pipeline.last_hour import Minute
from broker.pipeline.pipeline import Pipeline
from broker.pipeline.revenue import currency_of
from broker.pipeline.totals import Totals
from broker.service.regions import Region
from broker.service.service import Service
from fogwire.messages import DEFAULT_SERVICE
from fogwire.protocol.price_text import price_unit

_VERSION = version("fogbroker")


def status_json(service: Service, watch: ProblemWatch) -> Steps[bytes]:
    for region in service.regions.by_name.values():
        if region.pipeline is not None:
            region.totals.settle(region.pipeline.allocator.state)
    not_ready, watched, regions = service.why_not_ready(), watch.look(), {}
    for name, region in list(service.regions.by_name.items()):
        regions[name] = _encoded((yield from _region(region, watched[name])))
        yield
    status = {
        "version": _VERSION,
        "at": datetime.now(UTC),
        "ready": not not_ready,
        "not_ready_because": not_ready,
        "problems": watched[None],
        "servers": {transport: str(server) for transport, server in service.servers.items()},
        "journal": {"kind": service.journal.database.kind, "error": service.health.error},
        "configuration": {"error": service.configuration.error},
        "regions": regions,
    }
    return msgspec.json.encode(status)


def _region(region: Region, problems: list[Problem]) -> Steps[dict[str, Any]]:
    pipeline, totals = region.pipeline, region.totals
    if pipeline is None:
        return {"owned": False, **_summary(region), "problems": problems}
    state, survey = pipeline.allocator.state, Survey(totals)
    nodes: list[msgspec.Raw] = []
    yield from survey.walk(pipeline, lambda node: nodes.append(_encoded(node)))
    prices = []
    for rows in price_rows(state.inventory, state.wall):
        prices += rows
        yield
    hour, services = totals.last_hour.until(state.wall), dict(sorted(survey.services.items()))
    problems = gravest_first(
        [
            *(problem for problem in problems if problem.kind != "nothing_for_sale"),
            *failing_workers(totals.failures.going_on(state.wall)),
            *(problem for problem in problems if problem.kind == "nothing_for_sale"),
            *fleet_problems(survey),
            *decline_problems(region.config, hour),
        ]
    )
    return {
        "owned": True,
        **_summary(region),
        **_pipeline(pipeline),
        "problems": problems,
        "warnings": [str(problem) for problem in problems if problem.severity != "notice"],
        "leases": survey.leases.total(),
        "lease_states": {each: survey.leases[each] for each in LEASE_STATES},
        "vmis_in_service": survey.whole.in_service,
        "zones": _by_name(survey.zones(), totals.by_zone),
        "services": _by_name(services, totals.by_service) if _has_named(services) else {},
        "nodes": nodes,
        "prices": prices,
        "last_hour": [_minute(minute) for minute in hour],
    }


def _summary(region: Region) -> dict[str, Any]:
    config, billing = region.config, region.config.billing
    currency, per_s = (billing.currency, billing.per_s) if billing else (None, None)
    return {
        "winding_down": config.winding_down,
        "policy": config.policy,
        "deadlines": config.deadlines,
        "objective": config.objective,
        "open_fleet": config.open_fleet,
        "currency": currency,
        "price_period_s": per_s,
        "price_unit": price_unit(currency, per_s),
        **_totals(region.totals, currency_of(config)),
    }


def _totals(totals: Totals, currency: str) -> dict[str, Any]:
    """They count from the start of this process."""
    earned = totals.revenue.earned_in
    return {
        "decisions": dict(totals.decisions),
        "ended": dict(totals.ended),
        "revenue": earned.get(currency, 0.0),
        "revenue_in_other_currencies": {each: earned[each] for each in earned if each != currency},
        "expected_revenue": totals.revenue.expected_in.get(currency, 0.0),
        "qoe": totals.qoe,
        "deadline_misses": totals.deadline_misses,
        "recent": [describe_decision(decision) for decision in reversed(totals.recent)],
    }


def _pipeline(pipeline: Pipeline) -> dict[str, Any]:
    state, connections = pipeline.allocator.state, pipeline.connections
    inventory, window_s = state.inventory, state.config.window_s
    return {
        "epoch": pipeline.recorder.epoch,
        "transports": {transport: each.ready for transport, each in connections.items()},
        "trouble": pipeline.troubles(),
        "sessions": pipeline.sessions,
        "waiting": pipeline.inbox.waiting,
        "window": window_s and {"length_s": window_s, "elapsed_s": inventory.elapsed_s(state.wall)},
        "refused_announcements": dict(state.refusals),
        "demand": state.plan_inputs.learner.report(),
        "plan": {
            "changed_at": utc(state.planned_at),
            "tuned": inventory.plan is not None and inventory.plan.tuned,
            "error": pipeline.replanner.error,
        },
    }


def _has_named(services: Mapping[str, Tally]) -> bool:
    return bool(services.keys() - {DEFAULT_SERVICE})


def _by_name(tallies: Mapping[str, Tally], counts: NamedCounts) -> dict[str, dict[str, int]]:
    return {
        name: {
            **tally.by_state(),
            "in_service": tally.in_service,
            **{kind: counts.of(name)[kind] for kind in ("granted", "declined")},
        }
        for name, tally in tallies.items()
    }


def _minute(minute: Minute) -> dict[str, Any]:
    """Its VMIs are means over the time for which the region was served."""
    served_s = minute.served_s or float("inf")
    return {
        "start": utc(minute.start),
        "decisions": minute.decisions,
        "revenue": minute.revenue,
        "vmis_leased": minute.leased_vmi_s / served_s,
        "vmis_in_service": minute.in_service_vmi_s / served_s,
    }


def _encoded(part: object) -> msgspec.Raw:
    return msgspec.Raw(msgspec.json.encode(part))
