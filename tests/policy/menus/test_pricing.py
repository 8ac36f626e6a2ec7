"""What must hold of every offer, in any market and any state."""

import numpy as np
import pytest

from policy import Demand, Market, Offer, Plan
from tests.policy.markets import boundary_deadlines, random_market, random_state, random_stocks

KINDS = [(policy, deadlines) for policy in ("window", "steady") for deadlines in ("soft", "hard")]
OBJECTIVES = ("revenue", "revenue", "revenue", "qoe", "qoe")


@pytest.fixture(
    scope="module",
    params=[(*kind, *each) for kind in KINDS for each in enumerate(OBJECTIVES)],
    ids=lambda param: "-".join(map(str, param)),
)
def markets(request):
    policy, deadlines, seed, objective = request.param
    rng = np.random.default_rng([seed, KINDS.index((policy, deadlines))])
    count = 25 if deadlines == "hard" else 8
    markets = [random_market(rng, policy, deadlines, objective) for _ in range(count)]
    return [(market, random_stocks(rng, market)) for market in markets]


@pytest.fixture
def states(markets):
    rng = np.random.default_rng(0)
    states = []
    for market, new_stock in markets:
        for elapsed_s in (0.0, rng.random(), 0.9999):
            stock = new_stock()
            leased, down = random_state(rng, market, stock)
            asked = boundary_deadlines(rng, market, stock.menu(elapsed_s))
            states.append((market, stock, elapsed_s, asked, leased, down))
    return states


def gains(market, choices, deadlines_ms):
    """For each true deadline, what each (index, price) would leave the application with."""
    indices, prices = np.array(choices).reshape(-1, 2).T
    delays_ms = np.array(market.delays_ms)[indices.astype(int)]
    deadlines_ms = np.array(deadlines_ms)[:, None]
    worth = (delays_ms * deadlines_ms) ** (-1 / market.eta)
    if market.deadlines == "hard":
        worth *= delays_ms <= deadlines_ms
    return worth - prices / market.price_scale


def truthful_gain(market, answer):
    return answer.qoe - answer.price / market.price_scale if isinstance(answer, Offer) else 0.0


def test_no_false_deadline_gets_a_better_deal(states):
    for market, stock, elapsed_s, asked, *_ in states:
        answers = [stock.offer(deadline_ms, elapsed_s) for deadline_ms in asked]
        deals = [(each.index, each.price) for each in answers if isinstance(each, Offer)]
        best = gains(market, deals, asked).max(axis=1, initial=0.0)
        assert [truthful_gain(market, each) for each in answers] == pytest.approx(best, 1e-12, 1e-9)


def test_no_false_deadline_gets_a_cheaper_vmi_that_is_fast_enough_than_preferring_price(states):
    for market, stock, elapsed_s, asked, leased, down in states:
        # A cutoff on a VMI's own quality may round to just under its delay.
        cutoffs_ms = {min(row.max_deadline_ms, 1e300) for row in stock.menu(elapsed_s)}
        cutoffs_ms.update(market.delays_ms)
        stated = [stock.offer(deadline_ms, elapsed_s) for deadline_ms in (*asked, *cutoffs_ms)]
        deals = {each.index: each.price for each in stated if isinstance(each, Offer)}
        for deadline_ms in asked[::4]:
            prices = [price for at, price in deals.items() if market.delays_ms[at] <= deadline_ms]
            offer = stock.offer(deadline_ms, elapsed_s, "price")
            if isinstance(offer, Offer):
                assert market.delays_ms[offer.index] <= deadline_ms
                assert offer.index not in leased + down
                assert offer.price == pytest.approx(min(prices))
            else:
                assert not prices


def test_an_offer_is_the_best_choice_from_the_posted_menu(states):
    for market, stock, elapsed_s, asked, *_ in states:
        posted = {row.index: row.price for row in stock.menu(elapsed_s)}
        answers = [stock.offer(deadline_ms, elapsed_s) for deadline_ms in asked]
        best = gains(market, list(posted.items()), asked).max(axis=1, initial=0.0)
        assert [truthful_gain(market, each) for each in answers] == pytest.approx(best, 1e-12, 1e-9)
        offers = [each for each in answers if isinstance(each, Offer)]
        assert [each.price for each in offers] == pytest.approx([posted[o.index] for o in offers])


def test_an_offer_is_of_a_free_vmi_at_no_more_than_its_qoe(states):
    for market, stock, elapsed_s, asked, leased, down in states:
        for deadline_ms in asked:
            if isinstance(offer := stock.offer(deadline_ms, elapsed_s), Offer):
                assert offer.index not in leased + down
                assert 0 <= offer.price <= market.price_scale * offer.qoe
                assert offer.price > 0 or market.objective == "qoe"
                assert offer.meets_deadline is (market.delays_ms[offer.index] <= deadline_ms)
                assert offer.meets_deadline or market.deadlines == "soft"


def test_a_decline_gives_the_true_reason(states):
    for market, stock, elapsed_s, asked, leased, down in states:
        in_service = set(range(len(market.delays_ms))) - set(down)
        fastest_ms, fastest_free_ms = (
            min((market.delays_ms[index] for index in indices), default=np.inf)
            for indices in (in_service, in_service - set(leased))
        )
        for deadline_ms in asked:
            answer = stock.offer(deadline_ms, elapsed_s)
            if market.deadlines == "hard" and fastest_ms > deadline_ms:
                assert answer == "deadline_infeasible"
            elif fastest_free_ms > (deadline_ms if market.deadlines == "hard" else 1e300):
                assert answer == "no_capacity"
            else:
                assert isinstance(answer, Offer) or answer == "below_threshold"


def test_cutoffs_fall_with_rank(states):
    for _, stock, elapsed_s, *_ in states:
        cutoffs = np.array([row.cutoff for row in stock.menu(elapsed_s)])
        assert np.all(np.diff(cutoffs) <= 1e-12 * cutoffs[1:])
        assert stock.lowest_cutoff(elapsed_s) == (cutoffs[-1] if len(cutoffs) else np.inf)


def test_cutoffs_fall_through_a_window_and_stand_still_in_a_slice(states):
    for market, stock, *_ in states:
        times_s = np.linspace(0, 1 if market.policy == "window" else 0.3, 8)
        cutoffs = np.array([[row.cutoff for row in stock.menu(time_s)] for time_s in times_s])
        changes = np.diff(cutoffs, axis=0)
        assert np.all(changes <= 1e-9 * cutoffs[1:] if market.policy == "window" else changes == 0)


def test_offers_do_not_depend_on_how_a_state_was_reached(markets):
    rng = np.random.default_rng(1)
    for market, new_stock in markets:
        vmis, worn, leased, down = len(market.delays_ms), new_stock(), set(), set()
        for index in rng.integers(vmis, size=60).tolist():
            worn.offer(float(rng.lognormal()), rng.random())
            if rng.random() < 0.2:
                worn.set_in_service([index], index in down)
                down ^= {index}
            else:
                (worn.give_back if index in leased else worn.take)(index)
                leased ^= {index}
        fresh = new_stock()
        fresh.set_in_service(down, False)
        for index in leased:
            fresh.take(index)
        assert worn.menu(0.4) == fresh.menu(0.4)
        asked = boundary_deadlines(rng, market, fresh.menu(0.4))
        assert [worn.offer(d, 0.4) for d in asked] == [fresh.offer(d, 0.4) for d in asked]


@pytest.fixture
def stock():
    demand = Demand.classes([4, 2], [1, 1])
    return Plan(Market(delays_ms=(1, 2), demand=demand, rates_per_s=(9,), window_s=1)).stock()


def test_a_vmi_cannot_be_leased_twice(stock):
    stock.take(0)
    with pytest.raises(ValueError, match="already leased"):
        stock.take(0)


def test_a_free_vmi_cannot_be_given_back(stock):
    with pytest.raises(ValueError, match="not leased"):
        stock.give_back(0)


def test_an_offer_holds_plain_python_values(stock):
    assert list(map(type, stock.offer(2))) == [int, float, float, bool]


def test_a_vmi_released_while_out_of_service_is_not_sold_until_it_returns(stock):
    stock.take(0)
    stock.set_in_service([0], False)
    stock.give_back(0)
    assert stock.offer(2).index == 1
    stock.set_in_service([0], True)
    assert stock.offer(2).index == 0
