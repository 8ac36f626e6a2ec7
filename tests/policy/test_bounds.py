import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment, linprog

from benchmarks.policy.markets import CLASSES, EXPONENTIAL, market_at
from policy.bounds import fluid_qoe, hindsight_qoe

FLEET_MS = (0.4, 0.9, 1.0, 1.8, 4.0, 30.0)


def worth(market, urgencies):
    qualities = market.qualities[:, None]
    return qualities * urgencies * ((urgencies <= qualities) | (market.deadlines == "soft"))


@pytest.mark.parametrize("deadlines", ["hard", "soft"])
@pytest.mark.parametrize("arrivals", [0.5, 7, 200])
def test_the_fluid_bound_is_the_optimum_of_its_linear_program(deadlines, arrivals):
    market = market_at("steady", 1, delays_ms=FLEET_MS, demand=CLASSES, deadlines=deadlines)
    values = worth(market, CLASSES.urgencies)
    vmis, classes = values.shape
    rows = np.vstack((np.kron(np.eye(vmis), np.ones(classes)), np.tile(np.eye(classes), vmis)))
    limits = np.append(np.ones(vmis), -arrivals * np.diff(CLASSES.shares, append=0))
    assert fluid_qoe(market, arrivals) == pytest.approx(-linprog(-values.ravel(), rows, limits).fun)


def test_the_fluid_bound_of_one_vmi_takes_the_top_of_what_it_can_serve():
    market = market_at("steady", 1, delays_ms=(0.5,))
    cutoff = -np.log(np.exp(-2) + 1 / 10)
    served = (1 + cutoff) * np.exp(-cutoff) - 3 * np.exp(-2)
    assert fluid_qoe(market, 10) == pytest.approx(2 * 10 * served, rel=1e-4)


@pytest.mark.parametrize("demand", [EXPONENTIAL, CLASSES])
def test_the_hindsight_bound_is_the_mean_of_the_best_assignments(demand):
    market, rng = (
        market_at("window", 8, delays_ms=FLEET_MS, demand=demand),
        np.random.default_rng(0),
    )
    windows = (worth(market, demand.sample(rng, count)) for count in rng.poisson(8, 10_000))
    best = [values[linear_sum_assignment(values, maximize=True)].sum() for values in windows]
    assert hindsight_qoe(market, 8) == pytest.approx(np.mean(best), rel=0.02)
