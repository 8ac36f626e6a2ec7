from pathlib import Path

import pytest

from loadgen.scenarios import example_path
from tests.fogcli.in_process import fogbroker

PAPER, FACTORY = example_path("paper"), example_path("factory")


def test_json_has_the_papers_table():
    table = fogbroker("table", PAPER, "--json").json()
    assert table["expected_revenue"] == pytest.approx(74.2938, rel=1e-4)
    assert [row["rank"] for row in table["rows"]] == list(range(1, 101))
    assert table["rows"][0] == {
        "rank": 1,
        "node": "fog-1",
        "vmi": "vmi-12",
        "delay_ms": pytest.approx(0.402),
        "cutoff": pytest.approx(4.80989, rel=1e-4),
        "max_deadline_ms": pytest.approx(1 / 4.80989, rel=1e-4),
        "price": pytest.approx(5.2107, rel=1e-4),
    }


def test_at_moves_into_the_window():
    table = fogbroker("table", PAPER, "--at", "11.5h", "--json").json()
    assert table["expected_revenue"] == pytest.approx(4.4942, rel=1e-3)
    assert table["rows"][0]["cutoff"] == pytest.approx(2.04359, rel=1e-3)


def test_the_text_says_what_is_expected_and_lists_every_vmi():
    lines = fogbroker("table", PAPER).out.splitlines()
    assert "expects 74.30 in the rest of the window" in lines[1]
    assert lines[4].split() == ["1", "fog-1", "vmi-12", "0.4020", "4.810", "0.2079", "5.211"]
    assert sum("vmi-" in line for line in lines) == 100


@pytest.mark.parametrize("config", [PAPER, FACTORY], ids=["window", "steady"])
def test_a_plot_is_written_beside_the_json(config, tmp_path):
    plot = tmp_path / "table.png"
    assert fogbroker("table", config, "--plot", plot, "--json").json()["rows"]
    assert plot.read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("--at", "13h"), "past the end of region paper's window, which lasts 12h"),
        (("--at", "soon"), "--at: 'soon' is not a duration"),
        (("--plot", "missing/table.png"), "cannot be written"),
        (("--plot", "table.txt"), "must end in .png"),
    ],
)
def test_bad_input_gets_its_cause(arguments, cause, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    outcome = fogbroker("table", PAPER, *arguments)
    assert (outcome.status, outcome.out) == (2, "")
    assert cause in outcome.err


def test_a_market_past_the_limit_names_its_region(tmp_path):
    config = tmp_path / "busy.toml"
    config.write_text(FACTORY.read_text().replace('"12/m"', '"1000000/s"').replace('"3m"', '"99d"'))
    outcome = fogbroker("table", config)
    assert outcome.status == 2
    assert "plant" in outcome.err
    assert "past the limit" in outcome.err


def test_the_manual_shows_the_factorys_table():
    manual = (Path(__file__).parents[2] / "docs" / "policies.md").read_text(encoding="utf-8")
    assert fogbroker("table", FACTORY).out in manual


PLANT = """
[regions.plant]
demand = { learn = true, rate = "4/m", mean_hold = "1m", deadlines_ms = [20, 80, 200] }
billing = { currency = "EUR", per = "1h", price = 2, at_ms = 10, floor = 0.35, ceiling = 1 }

[regions.plant.nodes.box-a]
rtt_ms = { hall-a = 2, hall-b = 40 }
vmis.a = { processing_ms = { vision = 40, control = 2 } }
vmis.b = { processing_ms = { vision = 41, control = 2 } }
vmis.c = { processing_ms = { control = 2 }, reserved_for = ["safety-*"] }

[regions.plant.nodes.box-b]
rtt_ms = { hall-a = 40, hall-b = 2, yard = 9 }
vmis.a = { processing_ms = { control = 3 } }
"""


def test_a_site_shows_its_pools_services_zones_and_reserved_vmis(tmp_path):
    (config := tmp_path / "plant.toml").write_text(PLANT)
    table = fogbroker("table", config, "--json", "--plot", tmp_path / "pools.svg").json()
    assert [[*pool.values()][:5] for pool in table["pools"]] == [
        ["control", "box-a", ["a", "b"], 4, 42],
        ["control", "box-b", ["a"], 5, 43],
        ["vision", "box-a", ["a", "b"], 42, 81],
    ]
    assert all(0.35 <= price <= 1 for pool in table["pools"] for price in pool["prices"])
    assert "box-b/a" in (tmp_path / "pools.svg").read_text()
    lines = [line.split() for line in fogbroker("table", config).out.splitlines()]
    for line in (
        "Prices are in EUR/h, at least 0.35, at most 1.",
        "For control, a VMI of 4 ms is worth 2 EUR/h at a deadline of 4 ms.",
        "control box-a c safety-* 4 to 42 0.3500",
        "box-a 2 40 -",
    ):
        assert line.split() in lines
    checked = fogbroker("check", config, "--json").json()["regions"]["plant"]
    assert checked["expected_revenue"] == pytest.approx(table["expected_revenue"])
    assert [checked[key] for key in ("vmis", "fastest_ms", "slowest_ms")] == [4, 4, 81]
    assert checked["notes"] == ["no VMI runs vision for yard, whose requests for it get no_match"]


def test_a_fleet_that_is_all_reserved_has_a_table_and_passes_check(tmp_path):
    (config := tmp_path / "own.toml").write_text(
        "[regions.own.nodes.n]\nrtt_ms = 1\nvmis.a = { processing_ms = 2, reserved_for = ['x'] }"
    )
    assert "default n a x 3 0" in " ".join(fogbroker("table", config).out.split())
    assert "all its VMIs are reserved" in fogbroker("check", config).out


@pytest.mark.parametrize("deadlines", ["hard", "soft"])
def test_a_flat_tariff_is_every_price_and_is_expected_from_every_grant(deadlines, tmp_path):
    """So quiet a region grants each of its 6 requests an hour."""
    (config := tmp_path / "flat.toml").write_text(
        f'[regions.flat]\npolicy = "steady"\ndeadlines = "{deadlines}"\n'
        'demand = { rate = "6/h", mean_hold = "1s", deadlines_ms = [50] }\n'
        'billing = { currency = "EUR", floor = 2.5, ceiling = 2.5 }\n'
        "nodes.n = { rtt_ms = 1, vmis = { a = 1, b = 4 } }"
    )
    table = fogbroker("table", config, "--json").json()
    assert [row["price"] for row in table["rows"]] == [2.5, 2.5]
    assert table["expected_revenue"] == pytest.approx(15, rel=0.01)
