from pathlib import Path

import pytest

from tests.fogcli.in_process import fogbroker


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_init_writes_a_steady_factory_with_a_lease_ttl_that_passes_check():
    assert fogbroker("init").status == 0
    plant = fogbroker("check", "fogbroker.toml", "--json").json()["regions"]["plant"]
    assert (plant["policy"], plant["deadlines"], plant["notes"]) == ("steady", "hard", [])
    assert plant["expected_revenue"] > 0
    assert "\nlease_ttl = " in Path("fogbroker.toml").read_text()


def test_the_paper_example_brings_its_fleet_and_earns_the_reference_revenue():
    fogbroker("init", "mine.toml", "--example", "paper")
    paper = fogbroker("check", "mine.toml", "--json").json()["regions"]["paper"]
    assert (paper["vmis"], paper["period_s"]) == (100, 12 * 3600)
    assert paper["expected_revenue"] == pytest.approx(74.2938, rel=1e-3)


@pytest.mark.parametrize("name", ["fogbroker.toml", "reference-fleet.csv"])
def test_init_replaces_a_file_only_when_forced(name):
    Path(name).write_text("mine")
    refused = fogbroker("init", "--example", "paper")
    assert refused.status == 2
    assert f"{name} exists already; --force" in refused.err
    assert {path.name: path.read_text() for path in Path().iterdir()} == {name: "mine"}
    assert fogbroker("init", "--example", "paper", "--force").status == 0
    assert Path(name).read_text() != "mine"


@pytest.mark.parametrize("path", ["absent/fog.toml", ".", "x" * 300])
def test_init_names_a_path_that_it_cannot_write(path):
    outcome = fogbroker("init", path)
    assert outcome.status == 2
    assert outcome.err.startswith(f"error: {path}")


def test_check_gives_a_mistake_its_file_key_and_cause():
    Path("fog.toml").write_text('[regions.plant]\npolcy = "steady"\n')
    expected = "error: fog.toml: regions.plant.polcy: unknown key; did you mean 'policy'?\n"
    assert fogbroker("check", "fog.toml") == (2, "", expected)


def test_check_points_out_what_is_valid_but_unwise():
    Path("fog.toml").write_text(
        '[regions.a]\nwindow = "1h"\nnodes.n = { rtt_ms = 1, vmis.a = 1 }\n'
        'demand = { rate = "9/h", mean_hold = "1m", deadlines_ms = [1, 2] }\n'
    )
    out = fogbroker("check", "fog.toml").out
    assert "50% of requests need less than the fastest VMI's 2 ms" in out
    assert 'policy = "steady" plans for releases' in out


def test_init_explains_the_choice_of_objective_that_its_file_holds():
    out = fogbroker("init").out
    assert all(f'objective = "{name}"' in out for name in ("revenue", "qoe"))
    assert '\nobjective = "revenue"' in Path("fogbroker.toml").read_text()


@pytest.mark.parametrize(("floor", "noted"), [("", True), (", floor = 0.1", False)])
def test_check_points_out_a_billed_region_that_learns_and_has_no_floor(floor, noted):
    Path("fog.toml").write_text(
        f'[regions.a]\nopen_fleet = true\nbilling = {{ currency = "EUR", per = "1h"{floor} }}\n'
    )
    assert ("has no floor" in fogbroker("check", "fog.toml").out) is noted
