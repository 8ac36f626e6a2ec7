"""Real Prometheus, scraping the real service while `fogbroker load` drives it."""

import json
import math
import re
import shutil
from dataclasses import dataclass

import pytest
import yaml

from tests.deploy.chart import CHART
from tests.servers.machine import CHECKOUT, run
from tests.servers.mosquitto import Mosquitto
from tests.servers.prometheus import Prometheus
from tests.servers.service import FOGBROKER, Service, environment
from tests.servers.waiting import eventually

pytestmark = pytest.mark.xdist_group("monitoring")

RULES = (CHART / "files/alerts.yaml").read_text()
ALERTS = {r["alert"]: r["expr"] for g in yaml.safe_load(RULES)["groups"] for r in g["rules"]}
DASHBOARD = json.loads((CHART / "files/dashboard.json").read_text())
PANELS = {p["title"]: [target["expr"] for target in p["targets"]] for p in DASHBOARD["panels"]}
VARIABLES = {"$job": "fogbroker", "$region": "plant", "$__rate_interval": "5m", "$__range": "1h"}


@dataclass
class Watched:
    prometheus: Prometheus
    service: Service
    load: dict
    scraped_at: float

    def query(self, expression):
        # A later scrape may time out on a busy machine, and leave every series stale.
        return self.prometheus.query(expression, at=self.scraped_at)


@pytest.fixture(scope="module")
def watched(tmp_path_factory):
    config = tmp_path_factory.mktemp("monitoring") / "fogbroker.toml"
    shutil.copy(CHECKOUT / "docker/config/fogbroker.toml", config)
    with (
        Mosquitto() as mosquitto,
        Service(config, mqtt=mosquitto.url) as service,
        Prometheus(service.http, RULES) as prometheus,
    ):
        eventually(lambda: prometheus.query("up == 1"), what="the first scrape")
        flags = ["--mqtt", mosquitto.url, "--rate", "100/s", "--duration", "3s", "--json"]
        load = json.loads(run(*FOGBROKER, "load", config, *flags, env=environment()))
        ended = f"sum(fogbroker_leases_ended_total) == {load['granted']}"
        when = f"timestamp(fogbroker_journal_up) and on () {ended}"
        (scraped_at,) = eventually(lambda: prometheus.query(when), what="the last scrape")
        yield Watched(prometheus, service, load, scraped_at)


def filled(query):
    return re.sub(r"\$\w+", lambda variable: VARIABLES[variable[0]], query)


def test_prometheus_counts_what_the_gateways_were_told(watched):
    (revenue,) = watched.query("sum(fogbroker_revenue_total)")
    assert revenue == pytest.approx(watched.load["revenue"])
    assert revenue > 0


@pytest.mark.parametrize("title", PANELS)
def test_every_panel_has_something_to_draw(watched, title):
    for query in PANELS[title]:
        assert any(map(math.isfinite, watched.query(filled(query)))), query


def test_every_selector_finds_a_series(watched):
    queries = [*ALERTS.values(), *(query for panel in PANELS.values() for query in panel)]
    queries += [variable["query"] for variable in DASHBOARD["templating"]["list"]]
    pattern = r"\b(?:fogbroker|process)_\w+(?:\{[^}]*\})?"
    selectors = {selector for query in queries for selector in re.findall(pattern, filled(query))}
    assert selectors
    assert [selector for selector in selectors if not watched.query(selector)] == []


def test_every_rule_evaluates_and_none_fires(watched):
    groups = watched.prometheus.api("rules")["groups"]
    rules = [rule for group in groups for rule in group["rules"]]
    assert {rule["name"]: rule["health"] for rule in rules} == dict.fromkeys(ALERTS, "ok")
    assert [rule["name"] for rule in rules if rule["state"] == "firing"] == []


def test_the_manual_lists_every_metric_and_alert(watched):
    manual = (CHECKOUT / "docs/monitoring.md").read_text()
    served = re.findall(r"# TYPE (fogbroker_\w+)", watched.service.get("/metrics")[1])
    assert set(re.findall(r"`(fogbroker_\w+)", manual)) == set(served)
    assert set(re.findall(r"`(Fogbroker\w+)`", manual)) == set(ALERTS)
