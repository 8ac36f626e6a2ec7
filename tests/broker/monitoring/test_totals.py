"""What follows from an allocator's events as simulated time passes."""

import heapq
import random

import pytest
import structlog

from broker.allocator.commands import Undeliverable
from broker.allocator.records import Snapshot
from broker.config.model import Billing, DemandConfig, Vmi
from broker.journal.journal import Claim
from broker.monitoring.decline_problems import decline_problems
from broker.pipeline.totals import Totals
from fogwire.messages import Granted, Release
from tests.broker.allocator.harness import IDLE_MS, Harness

STEADY = {"policy": "steady", "window_s": None}


class Counted(Harness):
    def __init__(self, **settings):
        super().__init__(**settings)
        self.state, self.rows = self.allocator.state, {}
        self.restart()

    def restart(self):
        self.totals = Totals(structlog.get_logger())
        self.totals.take_over(self.state, Claim(1, Snapshot(), {}, [], list(self.rows.values())))

    def handle(self, command):
        sent = super().handle(command)
        events, self.events = self.events, []
        self.totals.count_batch(events, self.state)
        self.rows |= {r.slot: r for r in self.totals.minutes_to_record(self.state, last=False)}
        return sent

    def hour(self):
        self.totals.settle(self.state)
        return self.totals.last_hour.until(self.state.wall)

    def problems(self):
        return list(decline_problems(self.state.config, self.hour()))


@pytest.mark.parametrize("minimum_s", [0.0, 900.0])
def test_a_region_earns_what_it_expects_with_a_minimum_or_without(minimum_s):
    demand = DemandConfig(rates_per_s=(0.05,), mean_hold_s=100.0, distribution="expon")
    plant = Counted(**STEADY, demand=demand, billing=Billing("EUR", 3600.0, minimum_s))
    chance, releases = random.Random(1), []
    for _ in range(3_000):
        arrival = plant.now + chance.expovariate(0.05)
        while releases and releases[0][0] < arrival:
            plant.now, lease_id = heapq.heappop(releases)
            plant.ask(Release(lease_id=lease_id))
        plant.now = arrival
        if isinstance(answer := plant.allocate(1 / chance.expovariate(1)), Granted):
            heapq.heappush(releases, (arrival + chance.expovariate(0.01), answer.lease_id))
    revenue = plant.totals.revenue
    assert revenue.earned_in["EUR"] == pytest.approx(revenue.expected_in["EUR"], rel=0.15)


def test_a_lease_that_was_never_delivered_earns_nothing_and_revenue_does_not_fall():
    plant = Counted()
    lost = plant.allocate()
    plant.handle(Undeliverable(lost.lease_id, "too large"))
    assert plant.totals.revenue.earned_in[""] == lost.price
    prices = [plant.allocate().price for _ in range(2)]
    assert plant.totals.revenue.earned_in[""] == pytest.approx(sum(prices))
    assert plant.totals.ended == {"undeliverable": 1}
    assert plant.totals.failures.going_on(plant.now) == {}


def test_a_long_lease_shows_in_each_minute_and_the_hour_is_a_ring():
    plant = Counted(**STEADY, billing=Billing("EUR", 60.0))
    price = plant.allocate().price
    for second in range(5_400):
        plant.wait(1)
        if second == 4_000:
            plant.totals, revenue = None, plant.totals.revenue
            plant.restart()
            plant.totals.revenue.counted = revenue.counted
    *past, _ = plant.hour()
    assert (len(plant.rows), len(past)) == (60, 59)
    assert [minute.revenue["EUR"] for minute in past] == pytest.approx([price] * 59)
    assert {(m.served_s, m.leased_vmi_s, m.in_service_vmi_s) for m in past} == {(60, 60, 180)}
    plant.wait(7_200)
    assert len(plant.hour()) == 1


def ask_in_vain(plant, count, deadline_ms=IDLE_MS):
    for _ in range(count):
        plant.wait(20)
        assert not isinstance(plant.allocate(deadline_ms), Granted)


def test_declines_beside_an_idle_fleet_are_put_down_to_the_objective_until_they_stop():
    plant = Counted(**STEADY)
    began = plant.now
    ask_in_vain(plant, 9)
    assert plant.problems() == []
    ask_in_vain(plant, 31)
    [problem] = plant.problems()
    assert "the objective is the cause" in str(problem)
    assert 'objective = "qoe"' in str(problem)
    assert 'prefer = "price"' in str(problem)
    assert problem.since.timestamp() == began
    for _ in range(30):
        plant.wait(20)
        plant.ask(Release(lease_id=plant.allocate(IDLE_MS, prefer="price").lease_id))
    assert plant.problems() == []


@pytest.mark.parametrize("case", ["a busy fleet", "too slow a fleet", "the other objective"])
def test_other_declines_are_not_put_down_to_the_objective(case):
    if case == "a busy fleet":
        plant = Counted(**STEADY)
        plant.allocate(), plant.allocate()
        ask_in_vain(plant, 40)
    elif case == "too slow a fleet":
        plant = Counted(**STEADY, deadlines="hard")
        ask_in_vain(plant, 40, deadline_ms=0.1)
    else:
        crowded = DemandConfig(rates_per_s=(1.0,), mean_hold_s=100.0, distribution="expon")
        plant = Counted(**STEADY, objective="qoe", demand=crowded, vmis=(Vmi("n", "a", 1.0),))
        ask_in_vain(plant, 40)
    assert plant.problems() == []
