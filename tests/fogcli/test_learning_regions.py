"""`check`, `table` and `simulate` where the demand, the fleet or the money is not plain."""

import random
from pathlib import Path

import pytest

from broker.config.reader import read_config
from tests.fogcli.in_process import fogbroker

FLEET = "nodes.edge = { rtt_ms = 0, vmis = { a = 1, b = 2, c = 4 } }\n"
LEARNS = f'[regions.plant]\ndeadlines = "soft"\n{FLEET}'
TOLD = (
    f'{LEARNS}policy = "steady"\n'
    'demand = { rate = "1/s", mean_hold = "4s", deadlines_ms = [10, 2], weights = [3, 1] }\n'
)
EMPTY = "[regions.plant]\nopen_fleet = true\n"


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(command, config, *flags):
    Path("fog.toml").write_text(config)
    return fogbroker(command, "fog.toml", *flags)


def write_trace(count, longer=1.0):
    dice, now, rows = random.Random(0), 0.0, ["time_s,deadline_ms,hold_s"]
    for _ in range(count):
        now += dice.expovariate(1)
        rows.append(f"{now},{dice.choice([10, 10, 10, 2]) * longer},{dice.expovariate(1 / 4)}")
    Path("trace.csv").write_text("\n".join(rows))


def test_init_takes_the_factorys_demand_as_a_guess():
    fogbroker("init")
    demand = read_config("fogbroker.toml")["plant"].demand
    assert (demand.learn, demand.is_complete) == (True, True)


@pytest.mark.parametrize(("config", "cause"), [(EMPTY, "no VMIs"), (LEARNS, "--trace")])
def test_what_cannot_be_foreseen_is_valid_and_says_why(config, cause):
    plant = run("check", config, "--json").json()["regions"]["plant"]
    assert (plant["learning"], plant["expected_revenue"]) == (True, None)
    assert cause in run("check", config).out
    refused = run("simulate", config)
    assert refused.status == 2
    assert cause in refused.err


@pytest.mark.parametrize(("config", "rows", "note"), [(EMPTY, 0, "no VMIs"), (LEARNS, 3, "first")])
def test_the_table_of_a_new_region_is_the_one_that_it_starts_with(config, rows, note):
    assert len(run("table", config, "--json").json()["rows"]) == rows
    printed = run("table", config)
    assert printed.status == 0
    assert note in printed.err


def test_a_trace_teaches_a_region_to_earn_as_one_that_was_told():
    write_trace(4000)
    learnt, told = (
        run("simulate", c, "--trace=trace.csv", "--json").json() for c in (LEARNS, TOLD)
    )
    revenues = [each["strategies"]["optimal"]["revenue"] for each in (learnt, told)]
    assert revenues[0] > 0.97 * revenues[1]
    assert (learnt["learnt"]["deadlines_ms"], told["learnt"]) == ([10, 2], None)
    assert told["notes"] == []


def test_a_trace_that_does_not_fit_a_told_region_is_pointed_out():
    write_trace(200, longer=1.01)
    assert "learn = true" in run("simulate", TOLD, "--trace=trace.csv").err


@pytest.mark.parametrize(
    ("heading", "key"), [("hold_s", "deadlines_ms"), ("deadline_ms", "mean_hold")]
)
def test_what_a_trace_leaves_out_needs_a_guess(heading, key):
    Path("trace.csv").write_text(f"time,{heading}\n1,5\n2,5\n")
    refused = run("simulate", LEARNS, "--trace=trace.csv")
    assert refused.status == 2
    assert f"guess `{key}`" in refused.err


def test_the_qoe_objective_gives_more_qoe_as_expected_and_within_its_bound():
    config = TOLD + 'objective = "qoe"\n'
    expected = run("check", config, "--json").json()["regions"]["plant"]["expected_qoe"]
    for_qoe, for_revenue = (
        run("simulate", c, "--runs=12", "--json").json() for c in (config, TOLD)
    )
    assert (for_qoe["bound_on"], for_revenue["bound_on"]) == ("qoe", "revenue")
    qoe = for_qoe["strategies"]["optimal"]["qoe"]
    assert qoe > for_revenue["strategies"]["optimal"]["qoe"]
    assert (expected, for_qoe["qoe_bound"]) == pytest.approx((qoe, qoe), rel=0.05)


def test_prices_that_are_rates_earn_by_the_time_held():
    config = TOLD + 'billing = { currency = "EUR", per = "1s", minimum = "2s" }\n'
    expected = run("check", config, "--json").json()["regions"]["plant"]["expected_revenue"]
    once = run("check", TOLD, "--json").json()["regions"]["plant"]["expected_revenue"]
    simulated = run("simulate", config, "--runs=12", "--json").json()
    assert expected == pytest.approx(4.426 * once, rel=1e-3)
    assert simulated["strategies"]["optimal"]["revenue"] == pytest.approx(expected, rel=0.08)
    assert "Prices are in EUR/s." in run("table", config).out
