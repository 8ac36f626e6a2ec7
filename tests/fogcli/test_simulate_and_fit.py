import csv
import re
from pathlib import Path

import pytest

from tests.fogcli.in_process import fogbroker

CONFIG = """
[regions.plant]
deadlines = "soft"
window = "100s"
price_scale = 10
demand = { rate = "1/m", deadlines_ms = [2] }
nodes.edge = { rtt_ms = 0, vmis = { "=a" = 1 } }
"""
TRACE = "time,deadline_ms,hold_s\n1,4,1\n2,2,5\n3,1,1\n7,0.5,1\n"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("fog.toml").write_text(CONFIG)
    Path("trace.csv").write_text(TRACE)


def test_every_strategy_has_plain_means_with_intervals_beside_them():
    strategies = fogbroker("simulate", "fog.toml", "--runs", 20, "--json").json()["strategies"]
    assert list(strategies) == [
        "optimal",
        "ideal",
        "pessimistic",
        "optimistic",
        "greedy",
        "auction",
    ]
    for score in strategies.values():
        for measure in ("revenue", "qoe", "granted", "deadline_misses"):
            low, high = score[f"{measure}_ci"]
            assert low <= score[measure] <= high


def test_a_trace_is_run_once_and_each_decision_is_written():
    outcome = fogbroker("simulate", "fog.toml", "--trace=trace.csv", "--decisions=d.csv", "--json")
    optimal = outcome.json()["strategies"]["optimal"]
    assert [optimal[key] for key in ("revenue", "qoe", "granted", "deadline_misses")] == [
        10,
        2.5,
        2,
        1,
    ]
    assert list(csv.reader(Path("d.csv").read_text().splitlines())) == [
        ["time", "deadline_ms", "type", "reason", "node", "vmi", "price"],
        ["1.0", "4.0", "declined", "below_threshold", "", "", ""],
        ["2.0", "2.0", "granted", "", "edge", "'=a", "5.0"],
        ["3.0", "1.0", "declined", "no_capacity", "", "", ""],
        ["7.0", "0.5", "granted", "", "edge", "'=a", "5.0"],
    ]


def test_the_report_needs_nothing_beside_itself():
    outcome = fogbroker("simulate", "fog.toml", "--runs", 3, "--report", "page.html")
    page = Path("page.html").read_text()
    assert re.findall(r'(?:src|href)="(.{10})', page) == ["data:image"] * 3
    revenue = re.search(r"optimal +(\S+ \+/- +\S+)", outcome.out)[1]
    assert revenue in page


@pytest.mark.parametrize("flag", ["--report", "--decisions"])
@pytest.mark.parametrize("path", ["absent/out", ".", "trace.csv", "fog.toml"])
def test_an_output_that_cannot_or_must_not_be_written_is_refused(flag, path):
    outcome = fogbroker("simulate", "fog.toml", "--trace", "trace.csv", flag, path)
    assert (outcome.status, outcome.out) == (2, "")
    assert outcome.err.startswith(f"error: {path}: ")
    assert (Path("fog.toml").read_text(), Path("trace.csv").read_text()) == (CONFIG, TRACE)


def test_fit_gives_the_figures_of_a_trace():
    fit = fogbroker("fit", "trace.csv", "--json").json()
    figures = [fit[key] for key in ("requests", "rate_per_s", "interarrival_cv", "mean_hold_s")]
    assert figures == pytest.approx([4, 0.5, 0.5**0.5, 2])
    assert (fit["deadlines_ms"], fit["weights"]) == ([4, 2, 1, 0.5], [0.25] * 4)


def test_what_fit_prints_can_be_pasted_as_it_is():
    block = fogbroker("fit", "trace.csv").out
    Path("fog.toml").write_text(re.sub("demand = .*", "", CONFIG) + block)
    assert fogbroker("check", "fog.toml", "--json").json()["regions"]["plant"]["rate_per_s"] == 0.5


def test_the_trace_flags_reach_the_reader():
    Path("trace.csv").write_text("Время\n03/04/2026\n04/04/2026\n", encoding="cp1251")
    flags = ("--encoding", "cp1251", "--column", "time=Время", "--json")
    assert "--date-order dmy or --date-order mdy" in fogbroker("fit", "trace.csv", *flags).err
    assert fogbroker("fit", "trace.csv", *flags, "--date-order=dmy").json()["duration_s"] == 86_400


@pytest.mark.parametrize(
    "flag", ["--encoding=klingon", "--timezone=../x", "--column=when=t", "--eta=nan", "--window=0s"]
)
def test_a_wrong_flag_is_bad_input(flag):
    outcome = fogbroker("fit", "trace.csv", flag)
    assert (outcome.status, outcome.err[:7]) == (2, "error: ")


@pytest.mark.slow
def test_paper_draws_every_figure_and_a_page_of_them():
    result = fogbroker("paper", "out", "--runs", 2, "--format", "svg", "--json").json()
    page, *figures = map(Path, result["files"])
    assert page.read_text().count("<img ") == len(figures) == 10
    assert all("</svg>" in figure.read_text() for figure in figures)
    assert result["uniform"]["by_rate_per_h"]["10.0"]["expected_revenue"] == pytest.approx(
        418.2, 1e-3
    )


def test_paper_leaves_a_folder_with_other_files_alone():
    outcome = fogbroker("paper", ".")
    assert (outcome.status, "--force" in outcome.err) == (2, True)
