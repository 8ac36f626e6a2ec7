import numpy as np
import pytest

from broker.config.model import DemandConfig
from broker.errors import BadInputError
from loadgen.traffic.traffic import poisson_traffic, trace_traffic
from tests.loadgen.regions import region_of, trace_of


def test_a_profile_repeats_in_every_window_and_in_part_of_the_last():
    traffic = poisson_traffic(region_of(rates_per_s=(50, 0, 200), window_s=90), 105, seed=1)
    counts, _ = np.histogram(traffic.times_s, [0, 30, 60, 90, 105, 200])
    assert counts.tolist() == pytest.approx([1500, 0, 6000, 750, 0], rel=0.08)


def test_a_given_rate_replaces_the_profile_with_poisson_arrivals():
    traffic = poisson_traffic(region_of(rates_per_s=(1, 0)), 200, seed=1, rate_per_s=100)
    gaps = np.diff(traffic.times_s)
    assert (gaps.mean(), gaps.std()) == pytest.approx((0.01, 0.01), rel=0.03)


def test_deadlines_and_holds_follow_the_demand():
    traffic = poisson_traffic(region_of(mean_hold_s=7), 20_000, seed=1)
    assert set(traffic.deadlines_ms) == {5, 2}
    assert np.mean(traffic.deadlines_ms == 2) == pytest.approx(0.25, abs=0.01)
    assert traffic.holds_s.mean() == pytest.approx(7, rel=0.03)


def test_a_distribution_is_that_of_the_urgency_under_eta():
    demand = DemandConfig(rates_per_s=(1,), distribution="expon", keywords=(("scale", 3),))
    traffic = poisson_traffic(region_of(demand=demand, eta=2), 20_000, seed=1)
    assert np.mean(traffic.deadlines_ms**-0.5) == pytest.approx(3, rel=0.03)


def test_the_seed_decides_the_traffic():
    one, same, other = (poisson_traffic(region_of(), 50, seed).times_s for seed in (1, 1, 2))
    assert one.tolist() == same.tolist() != other.tolist()


def test_too_many_requests_are_refused_before_they_are_drawn():
    with pytest.raises(BadInputError, match="limit of 10,000,000"):
        poisson_traffic(region_of(), 1e8, seed=1, rate_per_s=1e6)


def test_only_what_a_trace_lacks_is_drawn_and_a_lease_lasts_out_its_window():
    traffic = trace_traffic(region_of(), trace_of([10, 130], [9, np.nan], [4, np.nan]), seed=1)
    assert traffic.deadlines_ms.tolist() in ([9, 5], [9, 2])
    assert traffic.holds_s.tolist() == [4, 70]


@pytest.mark.parametrize(("window_start", "first_s"), [(None, 0), (1000.0, 30), (9000.0, 30)])
def test_timestamps_keep_their_place_in_a_window_that_has_a_start(window_start, first_s):
    trace = trace_of([0, 5], origin=1230.0)
    traffic = trace_traffic(region_of(window_start=window_start), trace, seed=1)
    assert traffic.times_s.tolist() == [first_s, first_s + 5]
