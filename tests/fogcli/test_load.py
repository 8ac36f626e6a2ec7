import csv
import json
import os
import signal
import time

import pytest

from broker.config.reader import read_config
from loadgen.load.schedule import TrafficShape, make_schedule
from tests.fogcli.shell import finished, started
from tests.fogwire.region import new_region, write_config
from tests.servers.machine import free_port
from tests.servers.service import Service
from tests.servers.waiting import eventually


@pytest.fixture(scope="module")
def service(mosquitto, tmp_path_factory):
    config = write_config(tmp_path_factory.mktemp("load"), new_region())
    with Service(config, mqtt=mosquitto.url) as running:
        yield running


@pytest.fixture
def load(service, mosquitto):
    return ("load", service.config, "--mqtt", mosquitto.url, "--settle", "60s")


def leased(service):
    return service.metric("fogbroker_vmis", state="leased")


def test_a_freeze_shows_in_the_p99_and_does_not_lower_the_number_sent(service, load):
    (region,) = read_config(service.config).values()
    planned = len(make_schedule(region, TrafficShape(rates_per_s=(100,), duration_s=8)))
    before = service.metric("fogbroker_decisions_total")
    with started(*load, "--rate", "100/s", "--duration", "8s", "--json") as process:
        eventually(lambda: service.metric("fogbroker_decisions_total") > before + 200, timeout_s=90)
        service.signal(signal.SIGSTOP)
        time.sleep(1)
        service.signal(signal.SIGCONT)
        summary = json.loads(process.communicate()[0])
    assert summary["latency_ms"]["p99"] > 800
    assert summary["send_lag_ms"]["p99"] < summary["latency_ms"]["p99"] / 2
    assert summary["longest_gap_s"] > 0.9
    assert (summary["sent"], summary["lost"], process.returncode) == (planned, 0, 0)


def test_a_trace_from_two_processes_gives_a_summary_answers_and_a_report(service, load, tmp_path):
    (tmp_path / "trace.csv").write_text("time\n" + "".join(f"{n}\n" for n in range(150)))
    flags = f"--trace trace.csv --speed 100 --processes 2 --http {service.http}"
    outputs = "--answers answers.csv --report report.html"
    result = finished(*load, *flags.split(), *outputs.split(), cwd=tmp_path)
    rows = list(csv.DictReader((tmp_path / "answers.csv").read_text().splitlines()))
    granted = [row for row in rows if row["type"] == "granted"]
    assert result.returncode == 0
    assert "sent         150 in" in result.stdout
    assert f"granted      {len(granted)} " in result.stdout
    assert "the service counted" in result.stdout
    assert "waiting" in result.stderr
    assert len({(row["gateway"], row["request_id"]) for row in rows}) == 150
    assert all(row["lease_id"] and row["vmi"] and row["price"] for row in granted)
    assert (tmp_path / "report.html").read_text().count("<img") == 2


@pytest.mark.parametrize("processes", [1, 2])
def test_ctrl_c_leaves_no_lease_behind(service, load, processes):
    flags = f"--rate 50 --duration 10m --hold 100d --processes {processes} --json"
    with started(*load, *flags.split()) as process:
        eventually(lambda: leased(service) == 3, timeout_s=90)
        os.killpg(process.pid, signal.SIGINT)
        output, errors = process.communicate()
    assert (json.loads(output)["interrupted"], process.returncode) == (True, 1)
    assert "Traceback" not in errors
    assert leased(service) == 0


def test_workers_release_their_leases_when_the_main_process_is_killed(service, load):
    flags = "--rate 50 --duration 10m --hold 100d --processes 2"
    with started(*load, *flags.split()) as process:
        eventually(lambda: leased(service) == 3, timeout_s=90)
        process.kill()
        process.communicate()
    assert leased(service) == 0


def test_a_missed_threshold_sets_the_exit_status(load):
    result = finished(*load, "--rate", "100", "--duration", "0.2", "--max-p99", "0.001ms")
    assert result.returncode == 1
    assert "failed: the p99 of" in result.stdout


def test_a_ramp_reports_each_step_and_the_highest_rate(load):
    flags = "--ramp --max-p99 1m --rate 100 --max-rate 200 --duration 0.3 --json"
    result = finished(*load, *flags.split())
    found = json.loads(result.stdout)
    assert [step["offered_per_s"] for step in found["steps"]] == [100, 200]
    assert (found["highest_rate_per_s"], result.returncode) == (200, 0)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--rate fast", "--rate: 'fast' is not a rate"),
        ("--rate 0", "must be over zero"),
        ("--speed nan", "--speed must be"),
        ("--max-p99 20", "needs a unit"),
        ("--duration 0", "--duration must be over zero"),
        ("--ramp", "--ramp needs --max-p99"),
        ("--rate 1000000 --duration 1h", "over the limit"),
        ("--report no/such/folder.html", "cannot be written"),
    ],
)
def test_bad_input_is_refused_before_anything_connects(tmp_path, flags, cause):
    nowhere = f"mqtt://127.0.0.1:{free_port()}"
    result = finished("load", write_config(tmp_path, "r"), "--mqtt", nowhere, *flags.split())
    assert result.returncode == 2
    assert cause in result.stderr


def test_rates_are_counted_for_the_time_held_under_a_topic_prefix(serve, mosquitto, tmp_path):
    billing = 'billing = { currency = "EUR", per = "1s", minimum = "20ms" }'
    config, prefix = write_config(tmp_path, new_region(), billing), ("--topic-prefix", "a/fog")
    service = serve(config, mqtt=mosquitto.url, args=prefix)
    flags = f"--mqtt {mosquitto.url} --http {service.http} --rate 50/s --duration 1s --settle 60s"
    summary = json.loads(finished("load", config, *prefix, *flags.split(), "--json").stdout)
    assert (summary["currency"], summary["price_period_s"]) == ("EUR", 1)
    assert (summary["revenue_agrees"], summary["failures"]) == (True, [])
    assert summary["revenue"] > 0
