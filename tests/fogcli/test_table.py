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
