import numpy as np
import pytest
from scipy import stats

from broker.config.reader import read_config
from broker.sheets.format import SheetFormat
from loadgen.load.schedule import TrafficShape, make_schedule
from loadgen.scenarios import example_path
from loadgen.traffic.traces import read_trace

(FACTORY,) = read_config(example_path("factory")).values()


@pytest.fixture
def trace(tmp_path):
    path = tmp_path / "trace.csv"
    path.write_text("time,deadline_ms,hold_s\n100,5,10\n110,6,20\n140,7,30\n")
    return read_trace(path, SheetFormat())


@pytest.mark.parametrize("seed", range(3))
def test_gaps_are_exponential_at_the_rate_asked_for(seed):
    schedule = make_schedule(FACTORY, TrafficShape(rates_per_s=(500,), duration_s=20, seed=seed))
    gaps_s = np.diff(schedule.times_s)
    assert stats.kstest(gaps_s, stats.expon(scale=1 / 500).cdf).pvalue > 0.01
    assert stats.kstest(gaps_s, stats.expon(scale=1 / 560).cdf).pvalue < 0.01
    assert abs(np.corrcoef(gaps_s[1:], gaps_s[:-1])[0, 1]) < 0.04


def test_a_seed_fixes_the_traffic():
    first, again, other = (
        make_schedule(FACTORY, TrafficShape(rates_per_s=(50,), seed=seed)).times_s.tolist()
        for seed in (1, 1, 2)
    )
    assert first == again != other


def test_the_rates_of_a_profile_share_the_run_equally():
    schedule = make_schedule(FACTORY, TrafficShape(rates_per_s=(1000, 0, 3000), duration_s=6))
    assert np.histogram(schedule.times_s, [0, 2, 4, 6])[0] == pytest.approx([2000, 0, 6000], 0.08)


def test_speed_shortens_the_gaps_and_the_holds_of_the_regions_own_demand():
    schedule = make_schedule(FACTORY, TrafficShape(duration_s=10, speed=3600))
    assert len(schedule) == pytest.approx(7200, rel=0.05)
    assert schedule.holds_s.mean() == pytest.approx(180 / 3600, rel=0.05)


def test_a_trace_starts_at_once_and_plays_at_speed(trace):
    schedule = make_schedule(FACTORY, TrafficShape(trace=trace, speed=10))
    assert schedule.times_s.tolist() == [0, 1, 4]
    assert schedule.holds_s.tolist() == [1, 2, 3]
    assert schedule.deadlines_ms.tolist() == [5, 6, 7]


def test_a_duration_cuts_a_trace_short(trace):
    assert len(make_schedule(FACTORY, TrafficShape(trace=trace, speed=10, duration_s=2))) == 2
