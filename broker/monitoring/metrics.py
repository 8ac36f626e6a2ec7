"""The metrics' values. They are read at each scrape, so counting costs a decision next to nothing.

No label's value comes from a gateway. Each is from the lists here, from the configuration, or from
the fleet, whose nodes, zones and services have limits.
"""

from collections import Counter
from collections.abc import Collection
from functools import partial
from statistics import fmean
from typing import get_args

from broker.allocator.records import EndReason
from broker.allocator.state import State
from broker.links.region_link import TROUBLE_KINDS
from broker.monitoring.fleet import NodeView, VmiState
from broker.monitoring.fleet_survey import LEASE_STATES, Survey
from broker.monitoring.metric_families import Scrape
from broker.monitoring.time_slicing import Steps
from broker.pipeline.bounded_counters import UNLISTED, NamedCounts
from broker.pipeline.pipeline import Pipeline
from broker.pipeline.revenue import currency_of
from broker.pipeline.totals import Totals
from broker.service.regions import Region
from broker.service.service import Service
from fogwire.protocol.price_text import price_unit

_OUTCOMES = (
    *("granted", "below_threshold", "no_capacity", "deadline_infeasible", "no_match"),
    *("over_max_price", "over_quota", "stale", "overloaded"),
)
_CODES = ("invalid_message", "too_large", "unknown_lease", "request_id_reused")
_IGNORED = (
    *("retained", "bad_gateway_name", "bad_status", "unknown_node", "unknown_lease"),
    *("wrong_transport", "wrong_topic", "bad_announcement", "closed_fleet", "twin"),
)
_VMI_STATES = get_args(VmiState)


def metrics_text(service: Service) -> Steps[bytes]:
    scrape = Scrape()
    scrape.add("journal_up", service.health.error is None)
    scrape.add("journal_errors_total", service.health.errors)
    scrape.add("journal_commit_seconds", service.health.commit_time)
    scrape.add("config_ok", service.configuration.error is None)
    for name, region in list(service.regions.by_name.items()):
        pipeline = region.pipeline
        scrape.add("region_owned", pipeline is not None, name)
        scrape.add("region_winding_down", region.config.winding_down, name)
        if pipeline is not None:
            _add_pipeline(scrape, name, pipeline)
            _add_demand(scrape, name, pipeline.allocator.state)
            yield from _add_fleet(scrape, name, pipeline, region.totals)
        _add_totals(scrape, name, region.totals)
        _add_money(scrape, name, region)
        yield
    return scrape.text()


def _add_totals(scrape: Scrape, name: str, totals: Totals) -> None:
    scrape.add_each("decisions_total", totals.decisions, _OUTCOMES, name)
    scrape.add_each("invalid_messages_total", totals.invalid, _CODES, name)
    scrape.add_each("ignored_messages_total", totals.ignored, _IGNORED, name)
    scrape.add_each("leases_ended_total", totals.ended, get_args(EndReason), name)
    scrape.add("qoe_total", totals.qoe, name)
    scrape.add("deadline_misses_total", totals.deadline_misses, name)
    scrape.add("decision_seconds", totals.latency, name)
    scrape.add("commands_total", totals.commands, name)
    scrape.add("gateway_messages_total", totals.gateway_messages, name)
    scrape.add("hold_seconds_total", totals.hold_s, name)
    scrape.add("expected_requests_total", totals.expected_requests, name)
    scrape.add("degraded_total", totals.degraded, name)
    scrape.add("plans_total", totals.plans, name)
    scrape.add("clock_steps_total", totals.clock_steps, name)


def _add_money(scrape: Scrape, name: str, region: Region) -> None:
    revenue, billing = region.totals.revenue, region.config.billing
    currency, per_s = currency_of(region.config), billing.per_s if billing else None
    scrape.add("billing_info", 1, name, currency, price_unit(currency, per_s))
    for each in sorted({currency, *revenue.earned_in, *revenue.expected_in}):
        labels = (name, each) if each else (name,)
        scrape.add("revenue_total", revenue.earned_in.get(each, 0.0), *labels)
        scrape.add("expected_revenue_total", revenue.expected_in.get(each, 0.0), *labels)


def _add_pipeline(scrape: Scrape, name: str, pipeline: Pipeline) -> None:
    scrape.add("waiting_commands", pipeline.inbox.waiting, name)
    scrape.add("plan_ok", pipeline.replanner.error is None, name)
    for transport, connection in pipeline.connections.items():
        scrape.add("transport_up", connection.ready, name, transport)
        scrape.add("refused_messages_total", connection.refused, name, transport)
        causes = Counter[str]([] if connection.ready else [connection.trouble_kind or "connecting"])
        scrape.add_each("transport_trouble", causes, TROUBLE_KINDS, name, transport)
        if transport == "mqtt":
            scrape.add("mqtt_sessions_lost_total", connection.sessions_lost, name)


def _add_fleet(scrape: Scrape, name: str, pipeline: Pipeline, totals: Totals) -> Steps[None]:
    survey = Survey(totals)
    yield from survey.walk(pipeline, partial(_add_node, scrape, name))
    scrape.add("vmis_in_service", survey.whole.in_service, name)
    scrape.add("vmis_reserved", survey.reserved, name)
    scrape.add_each("leases", survey.leases, LEASE_STATES, name)
    zones = survey.zones()
    for metric, tallies in (("zone_vmis", zones), ("service_vmis", survey.services)):
        for each, tally in tallies.items():
            scrape.add_each(metric, tally.by_state(), _VMI_STATES, name, each)
            yield
    _add_decisions(scrape, "zone_decisions_total", name, totals.by_zone, zones)
    _add_decisions(scrape, "service_decisions_total", name, totals.by_service, survey.services)
    for service in (*survey.services, UNLISTED):
        scrape.add("worker_failures_total", totals.by_service.of(service)["failed"], name, service)


def _add_decisions(
    scrape: Scrape, metric: str, name: str, counts: NamedCounts, listed: Collection[str]
) -> None:
    for each in (*listed, UNLISTED):
        scrape.add_each(metric, counts.of(each), ("granted", "declined"), name, each)


def _add_node(scrape: Scrape, name: str, node: NodeView) -> None:
    scrape.add_each("vmis", Counter(node.vmis.values()), _VMI_STATES, name, node.name)
    scrape.add("vmis_faulty", 0 if node.state == "down" else len(node.faults), name, node.name)
    scrape.add("node_up", node.state != "down", name, node.name)
    scrape.add("node_cordoned", node.cordoned, name, node.name)
    scrape.add("node_twins", len(node.twins), name, node.name)
    if delays_ms := node.measured_ms.values():
        scrape.add("node_delay_seconds", min(delays_ms) / 1000, name, node.name, "fastest")
        scrape.add("node_delay_seconds", max(delays_ms) / 1000, name, node.name, "slowest")


def _add_demand(scrape: Scrape, name: str, state: State) -> None:
    demand, learner = state.config.demand, state.plan_inputs.learner
    scrape.add("plan_changed_timestamp_seconds", state.planned_at, name)
    scrape.add("demand_learning", state.plan_inputs.written.demand.learn, name)
    scrape.add("demand_requests", learner.report()["requests"], name)
    scrape.add("demand_misfit", learner.misfit is not None, name)
    if demand.rates_per_s:
        scrape.add("demand_rate", fmean(demand.rates_per_s), name)
    if demand.mean_hold_s is not None:
        scrape.add("expected_hold_seconds", demand.mean_hold_s, name)
