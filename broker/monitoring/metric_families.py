"""Every metric's name, kind, labels and description, and their text as Prometheus reads it."""

from collections.abc import Iterable, Mapping
from itertools import accumulate
from typing import Any

from prometheus_client import ProcessCollector, generate_latest
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)
from prometheus_client.registry import Collector

from broker.pipeline.bounded_counters import BUCKETS_S, Histogram

_SAMPLES_AT_ONCE = 20
"""Samples become text a few at a time, since all of a large fleet's would hold its region up."""

_COUNTER, _GAUGE, _HISTOGRAM = CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily

METRICS: dict[str, tuple[Any, str, str]] = {
    "decisions_total": (_COUNTER, "region outcome", "Answers to allocate requests, but repeats."),
    "zone_decisions_total": (_COUNTER, "region zone outcome", "Grants and declines, by zone."),
    "service_decisions_total": (_COUNTER, "region service outcome", "The same, by service."),
    "revenue_total": (_COUNTER, "region currency", "What has been charged. A rate accrues."),
    "billing_info": (_GAUGE, "region currency unit", "1, with the units of revenue and of prices."),
    "qoe_total": (_COUNTER, "region", "The QoE of the grants."),
    "deadline_misses_total": (_COUNTER, "region", "Grants of a VMI slower than the deadline."),
    "decision_seconds": (_HISTOGRAM, "region", "From a request's receipt to its publication."),
    "vmis": (_GAUGE, "region node state", "VMIs that are free, leased or offline."),
    "zone_vmis": (_GAUGE, "region zone state", "The same, of those in reach of a zone."),
    "service_vmis": (_GAUGE, "region service state", "The same, of those that run a service."),
    "vmis_faulty": (_GAUGE, "region node", "VMIs for which the node reports a fault."),
    "vmis_reserved": (_GAUGE, "region", "VMIs that only certain gateways get."),
    "leases": (_GAUGE, "region state", "Leases that are working, starting, degraded or at risk."),
    "worker_failures_total": (_COUNTER, "region service", "Leases that a node ended as failed."),
    "node_twins": (_GAUGE, "region node", "Other agents that run under the node's name."),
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
    "gateway_messages_total": (_COUNTER, "region", "Those of them that gateways sent."),
    "waiting_commands": (_GAUGE, "region", "Messages that are read and not yet dealt with."),
    "leases_ended_total": (_COUNTER, "region reason", "Leases that ended."),
    "hold_seconds_total": (_COUNTER, "region", "How long the ended leases were held, summed."),
    "expected_hold_seconds": (_GAUGE, "region", "The mean hold that the plan is for."),
    "expected_requests_total": (_COUNTER, "region", "What the planned rate would have brought."),
    "expected_revenue_total": (_COUNTER, "region currency", "What the VMIs were to earn."),
    "region_owned": (_GAUGE, "region", "1 if this replica owns the region."),
    "region_winding_down": (_GAUGE, "region", "1 once the region has left the configuration."),
    "transport_up": (_GAUGE, "region transport", "1 if the region's owner hears the transport."),
    "transport_trouble": (_GAUGE, "region transport cause", "1 for why a transport is not up."),
    "refused_messages_total": (_COUNTER, "region transport", "Messages that a server never took."),
    "mqtt_sessions_lost_total": (_COUNTER, "region", "Times that the server forgot our session."),
    "clock_steps_total": (_COUNTER, "region", "Steps of the wall clock."),
    "journal_up": (_GAUGE, "", "1 if the journal can be written."),
    "journal_errors_total": (_COUNTER, "", "Failed attempts to reach or write the journal."),
    "journal_commit_seconds": (_HISTOGRAM, "", "How long each commit took."),
    "config_ok": (_GAUGE, "", "0 while the file on disk is refused, and an older one is in force."),
}


class Scrape:
    def __init__(self) -> None:
        self._families = {name: _Family(name) for name in METRICS}

    def add(self, name: str, value: float | Histogram, *labels: str) -> None:
        self._families[name].add(value, labels)

    def add_each(
        self, name: str, counts: Mapping[str, int], values: Iterable[str], *labels: str
    ) -> None:
        """Zeros are given too, so that the first of a kind shows as an increase."""
        for value in values:
            self.add(name, counts.get(value, 0), *labels, value)

    def text(self) -> bytes:
        parts = [family.text() for family in self._families.values()]
        return b"".join(parts) + generate_latest(ProcessCollector(registry=None))


class _Family(Collector):
    def __init__(self, name: str) -> None:
        kind, labels, description = METRICS[name]
        self._metric = kind(f"fogbroker_{name}", description, labels=labels.split())
        self._parts: list[bytes] = []

    def add(self, value: float | Histogram, labels: tuple[str, ...]) -> None:
        if isinstance(value, Histogram):
            edges = [*map(str, BUCKETS_S), "+Inf"]
            buckets = list(zip(edges, accumulate(value.counts), strict=True))
            self._metric.add_metric(labels, buckets, value.sum_s)
        else:
            self._metric.add_metric(labels, float(value))
        if len(self._metric.samples) >= _SAMPLES_AT_ONCE:
            self._write()

    def text(self) -> bytes:
        self._write()
        return b"".join(self._parts)

    def collect(self) -> Iterable[Metric]:
        return [self._metric]

    def _write(self) -> None:
        """Only the first part keeps the two lines of the heading."""
        text = generate_latest(self)
        self._parts.append(text.split(b"\n", 2)[2] if self._parts else text)
        self._metric.samples.clear()
