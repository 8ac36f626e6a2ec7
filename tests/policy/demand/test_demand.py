import numpy as np
import pytest
from scipy import stats

from policy import Demand, PolicyError

SHAPES = [
    ("expon", {"scale": 1e-6}),
    ("uniform", {"loc": 5, "scale": 1}),
    ("gamma", {"a": 0.3}),
    ("lognorm", {"s": 1.5}),
    ("pareto", {"b": 1.5}),
    ("beta", {"a": 0.4, "b": 0.4}),
    ("dweibull", {"c": 4, "loc": 1.6}),
    ("norm", {"loc": 0.3}),
]


@pytest.mark.parametrize(("name", "keywords"), SHAPES)
def test_the_best_price_earns_as_much_as_any_other(name, keywords):
    frozen, envelope = (
        getattr(stats, name)(**keywords),
        Demand.distribution(name, **keywords).envelope,
    )
    prices = frozen.isf(frozen.sf(0) * np.geomspace(1e-6, 1, 50_000))
    costs = np.append(0, frozen.isf(frozen.sf(0) * np.geomspace(1e-3, 1, 30)).clip(0))
    best = np.max((prices - costs[:, None]) * frozen.sf(prices), axis=1) / frozen.sf(0)
    chosen = envelope.best_price(costs)
    np.testing.assert_allclose((chosen - costs) * frozen.sf(chosen) / frozen.sf(0), best, 1e-3)
    revenues, buyers = envelope.tangent(costs)
    np.testing.assert_allclose(revenues - buyers * costs, best, 1e-3)


@pytest.mark.parametrize(("name", "keywords"), SHAPES)
def test_samples_follow_the_distribution(name, keywords):
    frozen = getattr(stats, name)(**keywords)
    drawn = Demand.distribution(name, **keywords).sample(np.random.default_rng(0), 20_000)
    assert stats.kstest(frozen.sf(drawn) / frozen.sf(0), "uniform").pvalue > 0.01


def test_classes_are_drawn_by_weight_in_any_order_and_repeats_add_up():
    demand = Demand.classes([4, 16, 4, 1], [1, 6, 1, 0], eta=2)
    drawn = demand.sample(np.random.default_rng(0), 20_000)
    assert set(drawn) == {0.5, 0.25}
    assert np.mean(drawn == 0.5) == pytest.approx(0.25, abs=0.01)


def test_the_best_price_stays_at_the_top_class():
    prices = Demand.classes([4, 1], [9, 1]).envelope.best_price(np.array([0, 0.16, 0.17, 1, 5]))
    assert prices.tolist() == [0.25, 0.25, 1, 1, 1]


def test_mass_below_zero_is_noted():
    assert "50% of its mass" in Demand.distribution("norm").notes[0]
    assert Demand.distribution("expon").notes == ()


@pytest.mark.parametrize(
    ("name", "keywords", "cause"),
    [
        ("exponential", {}, "did you mean 'expon'"),
        ("unifrom", {}, "did you mean 'uniform'"),
        ("describe", {}, "not a continuous distribution"),
        ("poisson", {"mu": 1}, "discrete"),
        ("expon", {"scal": 1}, "did you mean 'scale'"),
        ("expon", {"name": 1}, "no 'name'"),
        ("expon", {"scale": "1"}, "must be a number"),
        ("gamma", {}, "needs a value for a"),
        ("expon", {"scale": -1}, "not defined for scale = -1"),
        ("norm", {"loc": -50}, "almost no urgency above 0"),
        ("expon", {"scale": 1e-300}, "too close to 0"),
        ("cauchy", {}, "no best price"),
        ("pareto", {"b": 1}, "no best price"),
        ("levy", {}, "no best price"),
    ],
)
def test_a_bad_distribution_is_refused_with_its_cause(name, keywords, cause):
    with pytest.raises(PolicyError, match=cause):
        Demand.distribution(name, **keywords)


@pytest.mark.parametrize(
    ("deadlines_ms", "weights", "cause"),
    [
        ([1, 2], [1], "2 deadlines but 1 weights"),
        ([0], [1], "above 0"),
        ([float("nan")], [1], "finite"),
        ([1, 2], [1, -1], "not negative"),
        ([1], [0], "one must be above 0"),
        ([], [], "one must be above 0"),
    ],
)
def test_bad_classes_are_refused_with_their_cause(deadlines_ms, weights, cause):
    with pytest.raises(PolicyError, match=cause):
        Demand.classes(deadlines_ms, weights)


def test_a_curve_spreads_each_weight_towards_the_next_shorter_deadline():
    curve = Demand.curve([10, 5, 2, 1], [2, 0, 1, 1])
    urgencies = np.array([0.05, 0.15, 0.2, 0.5, 0.75, 1.0, 1.01])
    assert curve.share_from(urgencies) == pytest.approx([1, 0.75, 0.5, 0.5, 0.375, 0.25, 0])
