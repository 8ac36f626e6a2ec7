"""Every metric. Label values come from the configuration, the lists here, and the bounded set of
nodes. The values are read at each scrape, so counting costs a decision next to nothing."""

from collections import Counter
from collections.abc import Iterable, Mapping
from itertools import accumulate
from statistics import fmean
from typing import Any, get_args

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)
from prometheus_client.registry import Collector

from broker.allocator.records import EndReason
from broker.allocator.state import State
from broker.links.region_link import TROUBLE_KINDS
from broker.monitoring.fleet import VMI_STATES, describe_node
from broker.pipeline.totals import BUCKETS_S, Histogram
from broker.service.regions import Region
from broker.service.service import Service
from fogwire.protocol.price_text import price_unit

_OUTCOMES = (
    *("granted", "below_threshold", "no_capacity", "deadline_infeasible"),
    *("over_max_price", "over_quota", "stale", "overloaded", "no_match"),
)
_CODES = ("invalid_message", "too_large", "unknown_lease", "request_id_reused")
_IGNORED = (
    *("retained", "bad_gateway_name", "bad_status", "unknown_node", "unknown_lease"),
    *("wrong_transport", "wrong_topic", "bad_announcement", "closed_fleet"),
)

_COUNTER, _GAUGE, _HISTOGRAM = CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily

METRICS: dict[str, tuple[Any, str, str]] = {
    "decisions_total": (_COUNTER, "region outcome", "Answers to allocate requests, but repeats."),
    "revenue_total": (_COUNTER, "region", "What has been charged. A rate accrues as time is held."),
    "billing_info": (_GAUGE, "region currency unit", "1, with the units of revenue and of prices."),
    "qoe_total": (_COUNTER, "region", "The QoE of the grants."),
    "deadline_misses_total": (_COUNTER, "region", "Grants of a VMI slower than the deadline."),
    "decision_seconds": (_HISTOGRAM, "region", "From a request's receipt to its publication."),
    "vmis": (_GAUGE, "region node state", "VMIs that are free, leased or offline."),
    "node_up": (_GAUGE, "region node", "1 unless the node is down; a draining node counts as 1."),
    "node_cordoned": (_GAUGE, "region node", "1 while the operator keeps the node off sale."),
    "node_delay_seconds": (_GAUGE, "region node vmi", "The node's fastest and slowest, as read."),
    "vmis_in_service": (_GAUGE, "region", "VMIs that are for sale, or would be if not leased."),
    "degraded_total": (_COUNTER, "region", "Leases whose VMI stopped meeting the deadline."),
    "plans_total": (_COUNTER, "region", "Plans that took effect."),
    "plan_changed_timestamp_seconds": (_GAUGE, "region", "When the plan last changed."),
    "plan_ok": (_GAUGE, "region", "0 while a new plan cannot be built, and an older one is used."),
    "demand_learning": (_GAUGE, "region", "1 if the region learns its demand."),
    "demand_requests": (_GAUGE, "region", "How many requests the demand was learnt from."),
    "demand_rate": (_GAUGE, "region", "The requests a second that the plan is for."),
    "demand_misfit": (_GAUGE, "region", "1 while requests do not fit the configured demand."),
    "invalid_messages_total": (_COUNTER, "region code", "Messages that were in error."),
    "ignored_messages_total": (_COUNTER, "region reason", "Messages that got no answer."),
    "commands_total": (_COUNTER, "region", "Messages of every kind that were dealt with."),
    "waiting_commands": (_GAUGE, "region", "Messages that are read and not yet dealt with."),
    "leases_ended_total": (_COUNTER, "region reason", "Leases that ended."),
    "hold_seconds_total": (_COUNTER, "region", "How long the ended leases were held, summed."),
    "expected_hold_seconds": (_GAUGE, "region", "The mean hold that the plan is for."),
    "expected_requests_total": (_COUNTER, "region", "What the planned rate would have brought."),
    "expected_revenue_total": (_COUNTER, "region", "What the VMIs in service were to earn."),
    "region_owned": (_GAUGE, "region", "1 if this replica owns the region."),
    "transport_up": (_GAUGE, "region transport", "1 if the region's owner hears the transport."),
    "transport_trouble": (_GAUGE, "region transport cause", "1 for why a transport is not up."),
    "refused_messages_total": (_COUNTER, "region transport", "Messages that a server never took."),
    "clock_steps_total": (_COUNTER, "region", "Steps of the wall clock."),
    "journal_up": (_GAUGE, "", "1 if the journal can be written."),
    "journal_errors_total": (_COUNTER, "", "Failed attempts to reach or write the journal."),
    "journal_commit_seconds": (_HISTOGRAM, "", "How long each commit took."),
    "config_ok": (_GAUGE, "", "0 while the file on disk is refused, and an older one is in force."),
}


def registry_for(service: Service) -> CollectorRegistry:
    registry = CollectorRegistry()
    registry.register(_ServiceCollector(service))
    ProcessCollector(registry=registry)
    return registry


class _Scrape:
    def __init__(self) -> None:
        self.families = {
            name: kind(f"fogbroker_{name}", description, labels=labels.split())
            for name, (kind, labels, description) in METRICS.items()
        }

    def add(self, name: str, value: float | Histogram, *labels: str) -> None:
        if isinstance(value, Histogram):
            edges = [*map(str, BUCKETS_S), "+Inf"]
            buckets = list(zip(edges, accumulate(value.counts), strict=True))
            self.families[name].add_metric(labels, buckets, value.sum_s)
        else:
            self.families[name].add_metric(labels, float(value))

    def add_each(
        self, name: str, counts: Mapping[str, int], values: Iterable[str], *labels: str
    ) -> None:
        """Zeros are given too, so that the first of a kind shows as an increase."""
        for value in values:
            self.add(name, counts.get(value, 0), *labels, value)


class _ServiceCollector(Collector):
    def __init__(self, service: Service) -> None:
        self._service = service

    def collect(self) -> Iterable[Metric]:
        service, scrape = self._service, _Scrape()
        scrape.add("journal_up", service.health.error is None)
        scrape.add("journal_errors_total", service.health.errors)
        scrape.add("journal_commit_seconds", service.health.commit_time)
        scrape.add("config_ok", service.configuration.error is None)
        for name, region in service.regions.by_name.items():
            _add_totals(scrape, name, region)
            _add_present_state(scrape, name, region)
        return scrape.families.values()


def _add_totals(scrape: _Scrape, name: str, region: Region) -> None:
    totals, billing = region.totals, region.config.billing
    if region.pipeline is not None:
        totals.revenue.accrue(region.pipeline.allocator.state)
    currency, per_s = (billing.currency, billing.per_s) if billing else ("", None)
    scrape.add("billing_info", 1, name, currency, price_unit(currency, per_s))
    scrape.add_each("decisions_total", totals.decisions, _OUTCOMES, name)
    scrape.add_each("invalid_messages_total", totals.invalid, _CODES, name)
    scrape.add_each("ignored_messages_total", totals.ignored, _IGNORED, name)
    scrape.add_each("leases_ended_total", totals.ended, get_args(EndReason), name)
    scrape.add("revenue_total", totals.revenue.earned, name)
    scrape.add("qoe_total", totals.qoe, name)
    scrape.add("deadline_misses_total", totals.deadline_misses, name)
    scrape.add("decision_seconds", totals.latency, name)
    scrape.add("commands_total", totals.commands, name)
    scrape.add("hold_seconds_total", totals.hold_s, name)
    scrape.add("expected_requests_total", totals.expected_requests, name)
    scrape.add("expected_revenue_total", totals.revenue.expected, name)
    scrape.add("degraded_total", totals.degraded, name)
    scrape.add("plans_total", totals.plans, name)
    scrape.add("clock_steps_total", totals.clock_steps, name)


def _add_present_state(scrape: _Scrape, name: str, region: Region) -> None:
    pipeline = region.pipeline
    scrape.add("region_owned", pipeline is not None, name)
    if pipeline is None:
        return
    state = pipeline.allocator.state
    scrape.add("waiting_commands", pipeline.inbox.waiting, name)
    scrape.add("plan_ok", pipeline.replanner.error is None, name)
    for transport, connection in pipeline.connections.items():
        scrape.add("transport_up", connection.ready, name, transport)
        scrape.add("refused_messages_total", connection.refused, name, transport)
        causes: dict[str, int] = (
            {} if connection.ready else {connection.trouble_kind or "connecting": 1}
        )
        scrape.add_each("transport_trouble", causes, TROUBLE_KINDS, name, transport)
    _add_fleet(scrape, name, state, pipeline.allocator.nodes_in_use())
    _add_demand(scrape, name, state)


def _add_fleet(scrape: _Scrape, name: str, state: State, nodes: list[str]) -> None:
    scrape.add("vmis_in_service", sum(state.inventory.in_service), name)
    for node in nodes:
        vmis = describe_node(state, node).vmis
        scrape.add_each("vmis", Counter(vmis.values()), VMI_STATES, name, node)
        scrape.add("node_up", state.nodes[node].state != "down", name, node)
        scrape.add("node_cordoned", state.nodes[node].cordoned, name, node)
        if delays_ms := state.plan_inputs.fleet.measured_ms(node).values():
            scrape.add("node_delay_seconds", min(delays_ms) / 1000, name, node, "fastest")
            scrape.add("node_delay_seconds", max(delays_ms) / 1000, name, node, "slowest")


def _add_demand(scrape: _Scrape, name: str, state: State) -> None:
    demand, learner = state.config.demand, state.plan_inputs.learner
    scrape.add("plan_changed_timestamp_seconds", state.planned_at, name)
    scrape.add("demand_learning", state.plan_inputs.written.demand.learn, name)
    scrape.add("demand_requests", learner.report()["requests"], name)
    scrape.add("demand_misfit", learner.misfit is not None, name)
    if demand.rates_per_s:
        scrape.add("demand_rate", fmean(demand.rates_per_s), name)
    if demand.mean_hold_s is not None:
        scrape.add("expected_hold_seconds", demand.mean_hold_s, name)
