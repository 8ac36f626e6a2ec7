import numpy as np
import pytest

from broker.config.reader import read_config
from broker.errors import BadInputError
from fogsim.fitting.fit import fit_trace
from loadgen.traffic.traffic import poisson_traffic
from tests.loadgen.regions import region_of, trace_of

DAY_S = 86_400


@pytest.fixture
def rng():
    return np.random.default_rng(7)


@pytest.fixture
def pasted(tmp_path):
    """The demand that a configuration has once a fit is pasted into it."""

    def paste(fit):
        region = '[regions.plant]\nwindow = "1h"\nnodes.n = { rtt_ms = 1, vmis.a = 1 }\n'
        (tmp_path / "fog.toml").write_text(region + fit.toml)
        return read_config(tmp_path / "fog.toml")["plant"].demand

    return paste


def poisson_times(rng, count=4000):
    return rng.exponential(0.2, count).cumsum()


def test_poisson_traffic_with_classes_comes_back_as_it_was_made(pasted):
    traffic = poisson_traffic(region_of(rates_per_s=(5,), mean_hold_s=30), 2000, seed=1)
    fit = fit_trace(trace_of(traffic.times_s, traffic.deadlines_ms, traffic.holds_s))
    demand = pasted(fit)
    assert fit.warnings == []
    assert fit.interarrival_cv == pytest.approx(1, abs=0.05)
    assert demand.deadlines_ms == (5, 2)
    assert (*demand.rates_per_s, demand.mean_hold_s, *demand.weights) == pytest.approx(
        (5, 30, 0.75, 0.25), rel=0.04
    )


def test_a_varying_rate_becomes_a_profile_and_draws_no_warning(pasted):
    traffic = poisson_traffic(region_of(rates_per_s=(0.4, 6, 1), window_s=3600), 3600, seed=1)
    fit = fit_trace(trace_of(traffic.times_s))
    assert (fit.window_s, fit.warnings) == (3600, [])
    assert fit.interarrival_cv > 1.5
    assert pasted(fit).rates_per_s == pytest.approx((0.4, 6, 1), rel=0.1)


def test_several_days_are_folded_into_one_that_starts_at_midnight():
    region = region_of(rates_per_s=(0, 0.05, 0.02, 0.005), window_s=DAY_S)
    times_s = poisson_traffic(region, 5.5 * DAY_S, seed=1).times_s
    fit = fit_trace(trace_of(times_s - times_s[0], origin=20_000 * DAY_S + times_s[0]))
    assert (fit.window_s, fit.window_start.timestamp()) == (DAY_S, 20_000 * DAY_S)
    assert fit.rates_per_s == pytest.approx(region.demand.rates_per_s, rel=0.1)


def test_slices_that_the_trace_misses_get_its_mean_rate_and_a_warning(rng):
    fit = fit_trace(trace_of(poisson_times(rng)), window_s=4000, slices=4)
    assert fit.rates_per_s == pytest.approx([5] * 4, rel=0.05)
    assert "misses 3 of the window's 4 slices" in fit.warnings[0]


def test_bursts_draw_a_warning_and_are_not_taken_for_a_profile(rng):
    starts_s = rng.uniform(0, 3600, (80, 1))
    fit = fit_trace(trace_of(np.sort(starts_s + rng.uniform(0, 1, (80, 50)), axis=None)))
    assert "far from Poisson: they come in bursts" in fit.warnings[0]
    assert fit.rates_per_s is None


def test_a_regular_beat_draws_a_warning():
    assert "regular beat" in fit_trace(trace_of(np.arange(500))).warnings[0]


@pytest.mark.parametrize(
    ("draw", "eta", "name", "keywords"),
    [
        (lambda rng: rng.exponential(0.2, 4000), 1, "expon", {"scale": 0.2}),
        (lambda rng: rng.uniform(2, 10, 4000), 1, "uniform", {"loc": 2, "scale": 8}),
        (lambda rng: rng.lognormal(0, 0.5, 4000), 2, "lognorm", {"s": 0.5, "scale": 1}),
    ],
)
def test_the_urgencies_distribution_is_recognised(rng, pasted, draw, eta, name, keywords):
    fit = fit_trace(trace_of(poisson_times(rng), draw(rng) ** -eta), eta=eta)
    demand = pasted(fit)
    assert demand.distribution == name
    assert dict(demand.keywords) == pytest.approx(keywords, rel=0.05)
    assert 0 < fit.deadline_distance < 0.03


def test_deadlines_with_two_peaks_are_grouped_into_classes(rng, pasted):
    deadlines_ms = rng.choice([2, 50], 4000) * rng.lognormal(0, 0.05, 4000)
    fit = fit_trace(trace_of(poisson_times(rng), deadlines_ms))
    demand = pasted(fit)
    assert "No distribution fits well" in fit.toml
    assert np.dot(demand.weights, np.array(demand.deadlines_ms) < 10) == pytest.approx(
        0.5, abs=0.04
    )
    assert fit.deadline_distance < 0.03


def test_the_mean_hold_is_that_of_the_holds_that_are_known():
    fit = fit_trace(trace_of([0, 1, 2], 5, [10, np.nan, 20]))
    assert (fit.holds, fit.mean_hold_s) == (2, 15)


@pytest.mark.parametrize("times_s", [[3], [3, 3]])
def test_one_moment_has_no_rate(times_s):
    with pytest.raises(BadInputError, match="two different times"):
        fit_trace(trace_of(times_s))
