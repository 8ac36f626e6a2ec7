"""Each alert fires on its fault, alone, and none fires on a healthy service."""

import json

import pytest
import yaml

from tests.deploy.chart import CHART
from tests.servers.machine import program, run

RULES = CHART / "files/alerts.yaml"
ALERTS = [rule for group in yaml.safe_load(RULES.read_text())["groups"] for rule in group["rules"]]
MINUTES = 90


def level(value):
    return f"{value}+0x{MINUTES}"


def each_minute(count):
    return f"0+{count}x{MINUTES}"


def series(name, instance="a", **labels):
    pairs = {"job": "fogbroker", "instance": instance, **labels}
    return f"fogbroker_{name}{{{', '.join(f'{key}={value!r}' for key, value in pairs.items())}}}"


def of_plant(name, instance="a", **labels):
    return series(name, instance, region="plant", **labels)


def decisions(outcome):
    return of_plant("decisions_total", outcome=outcome)


OTHER_SELLER = of_plant("transport_trouble", transport="mqtt", cause="other_seller")
LEASED_FOR_VISION = of_plant("service_vmis", service="vision", state="leased")
FAILURES = of_plant("worker_failures_total", service="vision")
FAULTY = of_plant("vmis_faulty", node="edge")

# Replica a owns the region. Replica b stands by, so it has no link and knows of no node.
HEALTHY = {
    series("journal_up"): level(1),
    series("journal_errors_total"): level(3),
    series("config_ok"): level(1),
    of_plant("region_owned"): level(1),
    of_plant("transport_up", transport="mqtt"): level(1),
    of_plant("node_up", node="edge"): level(1),
    of_plant("commands_total"): each_minute(180),
    of_plant("gateway_messages_total"): each_minute(120),
    OTHER_SELLER: level(0),
    of_plant("service_vmis", service="vision", state="free"): level(0),
    LEASED_FOR_VISION: level(2),
    of_plant("service_vmis", service="vision", state="offline"): level(1),
    FAILURES: level(5),
    FAULTY: level(0),
    of_plant("node_twins", node="edge"): level(0),
    of_plant("vmis_in_service"): level(4),
    of_plant("node_cordoned", node="edge"): level(0),
    of_plant("degraded_total"): level(2),
    of_plant("demand_misfit"): level(0),
    of_plant("plan_ok"): level(1),
    of_plant("region_owned", "b"): level(0),
    of_plant("transport_up", "b", transport="mqtt"): level(0),
    of_plant("node_up", "b", node="edge"): level(0),
    decisions("granted"): each_minute(55),
    decisions("no_capacity"): each_minute(5),
    decisions("overloaded"): level(7),
    of_plant("decision_seconds_bucket", le="0.01"): each_minute(60),
    of_plant("decision_seconds_bucket", le="1.0"): each_minute(60),
    of_plant("decision_seconds_bucket", le="+Inf"): each_minute(60),
    of_plant("expected_requests_total"): each_minute(70),
    of_plant("revenue_total", currency="EUR"): each_minute(10),
    of_plant("expected_revenue_total", currency="EUR"): each_minute(12),
}
FAULTS = [
    ("FogbrokerDown", dict.fromkeys(HEALTHY, "_")),
    ("FogbrokerRegionHasNoOwner", {of_plant("region_owned"): level(0)}),
    ("FogbrokerJournalFailing", {series("journal_up"): level(0)}),
    ("FogbrokerJournalFailing", {series("journal_errors_total"): each_minute(1)}),
    ("FogbrokerTransportLost", {of_plant("transport_up", transport="mqtt"): level(0)}),
    ("FogbrokerSlowDecisions", {of_plant("decision_seconds_bucket", le="0.01"): each_minute(55)}),
    ("FogbrokerOverloaded", {decisions("overloaded"): each_minute(500)}),
    ("FogbrokerConfigurationRefused", {series("config_ok"): level(0)}),
    ("FogbrokerRegionSilent", {of_plant("gateway_messages_total"): level(9)}),
    (
        "FogbrokerOtherSeller",
        {OTHER_SELLER: level(1), of_plant("transport_up", transport="mqtt"): level(0)},
    ),
    ("FogbrokerServiceUnserved", {LEASED_FOR_VISION: level(0)}),
    ("FogbrokerWorkersFailing", {FAILURES: each_minute(0.5)}),
    ("FogbrokerVmiFault", {FAULTY: level(1)}),
    ("FogbrokerVmiFault", {FAULTY: "0 1 " * (MINUTES // 2) + "0"}),
    ("FogbrokerNodeTwins", {of_plant("node_twins", node="edge"): level(1)}),
    ("FogbrokerPlanFailing", {of_plant("plan_ok"): level(0)}),
    (
        "FogbrokerNothingForSale",
        {of_plant("vmis_in_service"): level(0), LEASED_FOR_VISION: level(0)},
    ),
    ("FogbrokerNodeLeftCordoned", {of_plant("node_cordoned", node="edge"): level(1)}),
    ("FogbrokerLeasesDegraded", {of_plant("degraded_total"): each_minute(1)}),
    ("FogbrokerDemandMisfit", {of_plant("demand_misfit"): level(1)}),
    ("FogbrokerNodeDown", {of_plant("node_up", node="edge"): level(0)}),
    ("FogbrokerNoCapacity", {decisions("no_capacity"): each_minute(30)}),
    ("FogbrokerDemandFarFromModel", {decisions("granted"): each_minute(200)}),
    ("FogbrokerDemandFarFromModel", {decisions(o): level(0) for o in ("granted", "no_capacity")}),
    ("FogbrokerRevenueFarFromModel", {of_plant("revenue_total", currency="EUR"): each_minute(30)}),
    ("FogbrokerRevenueFarFromModel", {of_plant("revenue_total", currency="EUR"): level(0)}),
]
HARMLESS = {
    "healthy": {},
    "a takeover": {of_plant("region_owned"): f"1+0x{MINUTES - 1} 0"},
    "one failed commit": {series("journal_errors_total"): f"0+0x{MINUTES - 3} 1 1 1"},
    "too few requests to judge": {
        of_plant("expected_requests_total"): each_minute(0.1),
        of_plant("revenue_total", currency="EUR"): level(0),
        of_plant("gateway_messages_total"): level(0),
    },
    "one failed worker": {FAILURES: f"0+0x{MINUTES - 5} 1+0x4"},
    "one slow probe": {FAULTY: f"0+0x{MINUTES - 4} 1 0 0 0"},
}


def assert_firing(names, changes, folder):
    inputs = [{"series": key, "values": values} for key, values in (HEALTHY | changes).items()]
    check = {
        "expr": 'count by (alertname) (ALERTS{alertstate="firing"})',
        "eval_time": f"{MINUTES}m",
        "exp_samples": [{"labels": f'{{alertname="{name}"}}', "value": 1} for name in names],
    }
    assert_promtool_agrees(inputs, check, [str(RULES)], folder)


def assert_promtool_agrees(inputs, check, rule_files, folder):
    test = {"interval": "1m", "input_series": inputs, "promql_expr_test": [check]}
    file = folder / "test.yaml"
    file.write_text(yaml.safe_dump({"rule_files": rule_files, "tests": [test]}))
    promtool = program("promtool", install="the package prometheus")
    assert "SUCCESS" in run(promtool, "test", "rules", file)


@pytest.mark.parametrize(("name", "changes"), FAULTS, ids=[name for name, _ in FAULTS])
def test_a_fault_fires_its_own_alert_and_no_other(name, changes, tmp_path):
    assert_firing([name], changes, tmp_path)


@pytest.mark.parametrize("case", HARMLESS)
def test_nothing_fires_without_a_fault(case, tmp_path):
    assert_firing([], HARMLESS[case], tmp_path)


def test_the_dashboards_revenue_spans_a_replaced_pod_and_keeps_currencies_apart(tmp_path):
    panels = json.loads((CHART / "files/dashboard.json").read_text())["panels"]
    query = next(panel for panel in panels if panel["title"] == "Revenue")["targets"][0]["expr"]
    for variable, value in {"$job": "fogbroker", "$region": ".*", "$__range": "2h"}.items():
        query = query.replace(variable, value)
    earned = {
        of_plant("revenue_total", "old", currency="EUR"): "0 0+100x10 1000 stale",
        of_plant("revenue_total", "new", currency="EUR"): "_x30 0 0+50x4 200+0x54",
        series("revenue_total", "new", region="yard", currency="JPY"): "_x30 0 0 7+0x57",
        of_plant("billing_info", "old", currency="EUR"): "1+0x12 stale",
        of_plant("billing_info", "new", currency="EUR"): "_x30 1+0x60",
    }
    # `increase` reaches half a scrape past a series' last sample, which adds a few percent.
    query = f"round({query}, 100) > 0 or round({query})"
    totals = {"EUR": 1200, "JPY": 7}
    check = {
        "expr": query,
        "eval_time": f"{MINUTES}m",
        "exp_samples": [{"labels": f'{{currency="{c}"}}', "value": v} for c, v in totals.items()],
    }
    inputs = [{"series": key, "values": values} for key, values in earned.items()]
    assert_promtool_agrees(inputs, check, [], tmp_path)


def test_every_alert_is_fired_here():
    assert {alert["alert"] for alert in ALERTS} == {name for name, _ in FAULTS}


def test_every_alert_says_what_to_do():
    assert all(alert["annotations"].keys() == {"summary", "action"} for alert in ALERTS)
