import pytest

from broker.errors import BadInputError
from loadgen.traffic.places import place_notes
from loadgen.traffic.traffic import poisson_traffic, trace_traffic
from tests.loadgen.regions import halls_in, region_of, trace_in


def places_of(traffic):
    return list(zip(*traffic.places.columns(len(traffic)), strict=True))


def test_names_stay_with_their_rows_and_an_empty_cell_is_none(tmp_path):
    trace = trace_in(tmp_path, "Time;Zone;Service\n2; hall-b ;NA\n1;;vision\n3;'-yard;control\n")
    assert places_of(trace_traffic(halls_in(tmp_path), trace, 0)) == [
        (None, "vision", None),
        ("hall-b", None, None),
        ("-yard", "control", None),
    ]


def test_a_column_that_the_region_has_no_use_for_is_neither_checked_nor_sent(tmp_path):
    trace = trace_in(tmp_path, "time,service,gateway\n1,GET /index.html,a/b\n")
    traffic = trace_traffic(region_of(), trace, 0)
    assert places_of(traffic) == [(None, None, None)]
    [note] = place_notes(region_of(), trace, traffic.places)
    assert "has no services" in note


def test_a_name_that_cannot_be_sent_is_refused_with_its_line(tmp_path):
    trace = trace_in(tmp_path, "time,zone\n1,hall-a\n2,hall a\n")
    with pytest.raises(BadInputError, match=r"line 3: .*hall a.*--column zone="):
        trace_traffic(halls_in(tmp_path), trace, 0)


def test_a_name_that_no_node_lists_is_pointed_out(tmp_path):
    region, trace = halls_in(tmp_path), trace_in(tmp_path, "time,zone,service\n1,Hall-A,vision\n")
    notes = list(place_notes(region, trace, trace_traffic(region, trace, 0).places))
    assert notes == ["no node lists the trace's zone Hall-A"]


def test_drawn_requests_are_spread_over_what_the_fleet_serves(tmp_path):
    drawn = set(places_of(poisson_traffic(halls_in(tmp_path), 100, 0)))
    assert drawn == {(z, s, None) for z in ("hall-a", "hall-b") for s in ("vision", "control")}
