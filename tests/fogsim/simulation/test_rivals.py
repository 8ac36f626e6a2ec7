import pytest

from broker.config.model import Billing
from fogsim.simulation.fastest_free import fastest_free
from fogsim.simulation.study import simulate_demand, simulate_trace
from tests.loadgen.regions import halls_in, region_of, trace_in

TRACE = """time,deadline_ms,hold_s,zone,service,gateway
0,80,100,hall-b,control,robot
1,80,100,hall-a,control,safety-1
2,50,100,hall-b,vision,camera
3,80,100,hall-b,vision,camera
4,80,100,hall-a,control,robot
5,80,100,hall-a,welding,robot
"""


def test_each_request_is_decided_and_scored_from_its_own_zone_and_service(tmp_path):
    region = halls_in(tmp_path, "services = { control.at_ms = 4, vision.at_ms = 32 }")
    study = simulate_trace(region, trace_in(tmp_path, TRACE))
    run = study.first_run
    assert run.reasons == ["", "", "deadline_infeasible", "", "no_capacity", "no_match"]
    for sales in (run.sales, fastest_free(region, run.requests)):
        names = [region.all_vmis[index].name for index in sales.vmis if index >= 0]
        assert names == ["cpu", "kept", "gpu"]
    assert list(study.summary.strategies) == ["optimal", "fastest_free"]
    for score in study.summary.strategies.values():
        assert score.qoe == pytest.approx(2 * 4**2 / (4 * 80) + 32**2 / (70 * 80))
        assert score.deadline_misses == 0


def test_a_guess_is_enough_to_simulate_zones_and_services(tmp_path):
    summary = simulate_demand(halls_in(tmp_path), runs=3).summary
    assert "no_match" not in summary.declined
    assert summary.strategies["optimal"].qoe > summary.strategies["fastest_free"].qoe > 0


def test_under_a_flat_tariff_every_strategy_charges_it():
    region = region_of(
        policy="steady", mean_hold_s=2.0, billing=Billing("EUR", floor=3.0, ceiling=3.0)
    )
    summary = simulate_demand(region, runs=2).summary
    for score in summary.strategies.values():
        assert score.revenue == pytest.approx(3 * score.granted)
    assert summary.posted_prices["first_come"] == 3
    assert summary.bound is None
