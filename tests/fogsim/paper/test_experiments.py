import pytest

from fogsim.paper.experiments import FAMILIES, cutoff_curves, one_vmi, paper_region, with_eta
from loadgen.traffic.traffic import poisson_traffic


def test_a_moving_cutoff_beats_the_best_fixed_barrier():
    result = one_vmi()
    assert (result.best_barrier, result.best_revenue, result.moving_revenue) == pytest.approx(
        (4.393, 4.022, 4.312), abs=0.001
    )


@pytest.mark.parametrize(("family", "first", "last"), [(0, 4.80989, 1), (1, 9.83871, 5)])
def test_the_cutoffs_fall_to_the_best_price_for_a_single_request(family, first, last):
    hours, cutoffs = cutoff_curves(paper_region(FAMILIES[family]), 20)
    assert (hours[-1], cutoffs[0, 0]) == pytest.approx((12, first), rel=1e-3)
    assert cutoffs[-1].tolist() == pytest.approx([last] * 20, rel=1e-3)


@pytest.mark.parametrize("family", FAMILIES)
def test_eta_can_change_while_the_deadlines_keep_their_distribution(family):
    region = with_eta(family, 3.0, same_deadlines=True)
    rates = 1 / poisson_traffic(region, 20_000, seed=1, rate_per_s=1).deadlines_ms
    assert rates.mean() == pytest.approx(family.mean, rel=0.03)
