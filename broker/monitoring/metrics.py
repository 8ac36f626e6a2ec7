"""Every metric. Label values come from the configuration and from the lists here, and no client
chooses one. The values are read at each scrape, so counting costs a decision next to nothing."""

from collections import Counter
from collections.abc import Iterable, Mapping
from itertools import accumulate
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
from broker.monitoring.status import VMI_STATES, vmi_states
from broker.pipeline.totals import BUCKETS_S, Histogram
from broker.service.regions import Region
from broker.service.service import Service

_OUTCOMES = (
    *("granted", "below_threshold", "no_capacity", "deadline_infeasible"),
    *("over_max_price", "over_quota", "stale", "overloaded"),
)
_CODES = ("invalid_message", "too_large", "unknown_lease", "request_id_reused")
_IGNORED = (
    *("retained", "bad_gateway_name", "bad_status", "unknown_node", "unknown_lease"),
    *("wrong_transport", "wrong_topic"),
)

_COUNTER, _GAUGE, _HISTOGRAM = CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily

METRICS: dict[str, tuple[Any, str, str]] = {
    "decisions_total": (_COUNTER, "region outcome", "Answers to allocate requests, but repeats."),
    "revenue_total": (_COUNTER, "region", "The prices charged."),
    "qoe_total": (_COUNTER, "region", "The QoE of the grants."),
    "deadline_misses_total": (_COUNTER, "region", "Grants of a VMI slower than the deadline."),
    "decision_seconds": (_HISTOGRAM, "region", "From a request's receipt to its publication."),
    "vmis": (_GAUGE, "region node state", "VMIs that are free, leased or offline."),
    "node_up": (_GAUGE, "region node", "1 unless the node is down; a draining node counts as 1."),
    "invalid_messages_total": (_COUNTER, "region code", "Messages that were in error."),
    "ignored_messages_total": (_COUNTER, "region reason", "Messages that got no answer."),
    "commands_total": (_COUNTER, "region", "Messages of every kind that were dealt with."),
    "waiting_commands": (_GAUGE, "region", "Messages that are read and not yet dealt with."),
    "leases_ended_total": (_COUNTER, "region reason", "Leases that ended."),
    "hold_seconds_total": (_COUNTER, "region", "How long the ended leases were held, summed."),
    "expected_hold_seconds": (_GAUGE, "region", "The configured mean hold."),
    "expected_requests_total": (_COUNTER, "region", "What the configured rate would have brought."),
    "expected_revenue_total": (_COUNTER, "region", "What the configured demand would have earned."),
    "region_owned": (_GAUGE, "region", "1 if this replica owns the region."),
    "transport_up": (_GAUGE, "region transport", "1 if the region's owner hears the transport."),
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
    totals = region.totals
    scrape.add_each("decisions_total", totals.decisions, _OUTCOMES, name)
    scrape.add_each("invalid_messages_total", totals.invalid, _CODES, name)
    scrape.add_each("ignored_messages_total", totals.ignored, _IGNORED, name)
    scrape.add_each("leases_ended_total", totals.ended, get_args(EndReason), name)
    scrape.add("revenue_total", totals.revenue, name)
    scrape.add("qoe_total", totals.qoe, name)
    scrape.add("deadline_misses_total", totals.deadline_misses, name)
    scrape.add("decision_seconds", totals.latency, name)
    scrape.add("commands_total", totals.commands, name)
    scrape.add("hold_seconds_total", totals.hold_s, name)
    scrape.add("expected_requests_total", totals.expected_requests, name)
    scrape.add("expected_revenue_total", totals.expected_revenue, name)


def _add_present_state(scrape: _Scrape, name: str, region: Region) -> None:
    pipeline = region.pipeline
    scrape.add("region_owned", pipeline is not None, name)
    if pipeline is None:
        return
    state = pipeline.allocator.state
    scrape.add("waiting_commands", pipeline.inbox.waiting, name)
    if state.config.demand.mean_hold_s is not None:
        scrape.add("expected_hold_seconds", state.config.demand.mean_hold_s, name)
    for transport, connection in pipeline.connections.items():
        scrape.add("transport_up", connection.ready, name, transport)
    for node, vmis in vmi_states(state).items():
        scrape.add_each("vmis", Counter(vmis.values()), VMI_STATES, name, node)
        scrape.add("node_up", state.nodes[node].state != "down", name, node)
