"""The simulator against the real service, through a real MQTT server."""

import asyncio
import csv

import pytest

from broker.config.reader import read_config
from fogwire import Gateway, Granted
from loadgen.scenarios import example_path
from loadgen.traffic.traffic import poisson_traffic
from tests.fogcli.in_process import fogbroker

SHORT_WINDOWS = """
[regions.replayed]
deadlines = "soft"
window = "300ms"
window_start = 2026-01-01T00:00:00Z
demand = { rate = "100/s", mean_hold = "100ms", distribution = { name = "expon" } }
nodes.edge = { rtt_ms = 0.1, vmis = { a = 0.2, b = 0.3, c = 0.5, d = 0.8, e = 1.3, f = 2.1 } }
"""


async def play(url, region, traffic, *, gap_s=0.0):
    """Send the requests and their releases in the traffic's order, one after another."""
    answers, leases = [], []
    async with Gateway(url, region, "trace", timeout_s=60) as gateway:
        for time_s, deadline_ms, hold_s in traffic:
            for end_s, lease_id in [lease for lease in leases if lease[0] <= time_s]:
                await gateway.release(lease_id)
                leases.remove((end_s, lease_id))
            answer = await gateway.allocate(deadline_ms)
            if isinstance(answer, Granted):
                leases.append((time_s + hold_s, answer.lease_id))
                answers.append((f"{answer.node}/{answer.vmi}", answer.price))
            else:
                answers.append((answer.reason, 0))
            await asyncio.sleep(gap_s)
        for _, lease_id in leases:
            await gateway.release(lease_id)
    return answers


def simulated(config, trace):
    decisions = config.with_name("decisions.csv")
    assert fogbroker("simulate", config, "--trace", trace, "--decisions", decisions).status == 0
    rows = csv.DictReader(decisions.read_text().splitlines())
    return [(r["reason"] or f"{r['node']}/{r['vmi']}", float(r["price"] or 0)) for r in rows]


def rows_of(config, duration_s):
    [region] = read_config(config).values()
    traffic = poisson_traffic(region, duration_s, seed=1)
    columns = (traffic.times_s.round(6), traffic.deadlines_ms, traffic.holds_s.round(6))
    return list(zip(*(column.tolist() for column in columns), strict=True))


def test_one_trace_gets_the_same_decisions_simulated_and_served(tmp_path, mosquitto, serve):
    config, trace = tmp_path / "fog.toml", tmp_path / "trace.csv"
    config.write_text(example_path("factory").read_text().replace("regions.plant", "regions.same"))
    rows = rows_of(config, 3000)
    with trace.open("w", newline="") as file:
        csv.writer(file).writerows([("time", "deadline_ms", "hold_s"), *rows])
    serve(config, mqtt=mosquitto.url)
    served = asyncio.run(play(mosquitto.url, "same", rows))
    assert {"edge-1/a", "below_threshold", "no_capacity"} <= dict(served).keys()
    assert simulated(config, trace) == served


def test_a_services_own_trace_replays_to_its_decisions_across_windows(tmp_path, mosquitto, serve):
    config, trace = tmp_path / "fog.toml", tmp_path / "trace.csv"
    config.write_text(SHORT_WINDOWS)
    service = serve(config, mqtt=mosquitto.url)
    served = asyncio.run(play(mosquitto.url, "replayed", rows_of(config, 1.5), gap_s=0.005))
    trace.write_text(fogbroker("trace", "--state", service.state).out)
    assert len({price for _, price in served}) > 20
    # The trace's times are good to a microsecond, and prices move with the time.
    assert simulated(config, trace) == [(to, pytest.approx(price, 1e-3)) for to, price in served]
