"""What those who read the status and the metrics of a large fleet cost its decisions."""

import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from itertools import product
from statistics import median

from benchmarks.support import driver
from benchmarks.support.harness import LAST_RELEASE, REGION, report, scratch, service_for
from benchmarks.support.simulated_nodes import VMIS_A_NODE, SimulatedNodes, publish
from fogwire import MqttServer
from tests.servers.mosquitto import Mosquitto
from tests.servers.service import Service
from tests.servers.waiting import eventually

_NODES, _REQUESTS_PER_S, _ROUND_S = 1000, 200, 6.0
_ROUTES = ("/status", "/status", "/metrics", f"/decisions?region={REGION}&gateway=none")
_READ_EVERY_S = 1.0
"""Five times as often as the page asks of such a fleet."""


def monitoring() -> None:
    for release in (False, True):
        with Mosquitto() as mosquitto, scratch() as folder:
            server, config = MqttServer.from_url(mosquitto.url, {}), folder / "fogbroker.toml"
            config.write_text(f"[regions.{REGION}]\nopen_fleet = true\n")
            with service_for(config, server, release=release) as service:
                unread_ms, read_ms = _p99s_ms(server, service)
        figure = f"{_NODES:,} nodes, {LAST_RELEASE if release else 'ours'}: p99 read / unread"
        target = "" if release else "within 2x"
        met = release or read_ms <= 2 * unread_ms
        report(figure, f"{read_ms:.1f} / {unread_ms:.1f} ms", target, met)


def _p99s_ms(server: MqttServer, service: Service) -> tuple[float, float]:
    def read(route: str, until: float) -> None:
        while (began := time.monotonic()) < until:
            service.get(route)
            time.sleep(max(began + _READ_EVERY_S - time.monotonic(), 0.0))

    publish(server, SimulatedNodes(REGION, _NODES).announcements())
    vmis = _NODES * VMIS_A_NODE
    eventually(lambda: service.metric("fogbroker_vmis_in_service") == vmis, timeout_s=120)
    driver.at_rate(server, REGION, _REQUESTS_PER_S, 2 * _ROUND_S)
    p99s_ms = defaultdict(list)
    for _, routes in product(range(3), ((), _ROUTES)):
        with ThreadPoolExecutor(len(_ROUTES)) as readers:
            for route in routes:
                readers.submit(read, route, time.monotonic() + _ROUND_S)
            run = driver.at_rate(server, REGION, _REQUESTS_PER_S, _ROUND_S)
        p99s_ms[routes].append(run.latency_ms(0.99))
    return median(p99s_ms[()]), median(p99s_ms[_ROUTES])
