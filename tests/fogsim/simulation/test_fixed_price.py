import numpy as np
import pytest

from broker.config.market import market_of
from fogsim.simulation.fixed_price import PostedPrice, best_price
from policy.strategies import DECLINED, Requests
from tests.loadgen.regions import region_of

MARKET = market_of(region_of((1.0, 2.0, 4.0), price_scale=10.0))


@pytest.mark.parametrize(
    ("flat", "vmis", "prices"),
    [
        (False, [DECLINED, 0, 1, 2, DECLINED, 0], [0, 10, 5, 2.5, 0, 10]),
        (True, [DECLINED, 0, DECLINED, 1, 2, 0], [0, 10, 0, 10, 10, 10]),
    ],
)
def test_whoever_will_pay_gets_the_fastest_free_vmi(flat, vmis, prices):
    times_s = np.arange(6.0)
    requests = Requests(MARKET, times_s, 1 / np.array([0.5, 1, 1, 2, 8, 1]), times_s + 4)
    sales = PostedPrice(1.0, flat).sell(requests)
    assert (sales.vmis.tolist(), sales.prices.tolist()) == (vmis, prices)


@pytest.mark.parametrize("flat", [False, True])
def test_the_search_comes_close_to_a_far_finer_one(flat):
    rng = np.random.default_rng(0)
    times_s = np.sort(rng.uniform(0, 300, 3000))
    requests = Requests(MARKET, times_s, 1 / rng.exponential(size=3000), times_s + 1)
    finest = max(
        PostedPrice(price, flat).sell(requests).prices.sum() for price in np.linspace(0.02, 5, 150)
    )
    assert best_price([requests], flat=flat).sell(requests).prices.sum() >= 0.99 * finest
