import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from broker.config.units import (
    MAX_DURATION_S,
    format_duration,
    format_rate,
    parse_duration,
    parse_rate,
)
from broker.errors import BadInputError


@pytest.mark.parametrize(
    ("text", "seconds"),
    [("250ms", 0.25), ("90s", 90), ("1.5 m", 90), ("1h30m", 5400), ("2d", 172_800), ("0", 0)],
)
def test_a_duration_is_read_as_seconds(text, seconds):
    assert parse_duration(text) == seconds


@pytest.mark.parametrize("text", ["", "12", "-1s", "1w", "h", "nan s", "1h30", "5M", "1" * 100_000])
def test_what_is_not_a_duration_is_refused_with_the_units(text):
    with pytest.raises(BadInputError, match="ms, s, m, h or d"):
        parse_duration(text)


@pytest.mark.parametrize("text", ["3651d", "1e999s"])
def test_a_duration_is_at_most_ten_years(text):
    with pytest.raises(BadInputError, match="10 years"):
        parse_duration(text)


@pytest.mark.parametrize(("text", "rate"), [("5/s", 5), ("30 / m", 0.5), ("0/d", 0)])
def test_a_rate_is_read_per_second(text, rate):
    assert parse_rate(text) == rate


@pytest.mark.parametrize(("text", "cause"), [("10", "/s, /m"), ("1e7/s", "limits")])
def test_a_wrong_rate_is_refused(text, cause):
    with pytest.raises(BadInputError, match=cause):
        parse_rate(text)


@settings(derandomize=True, deadline=None)
@given(st.floats(0.001, MAX_DURATION_S), st.floats(1e-8, 1e6))
def test_what_is_written_can_be_read_again(seconds, rate):
    assert parse_duration(format_duration(seconds)) == pytest.approx(seconds, rel=1e-3)
    assert parse_duration(format_duration(seconds, exact=True)) == pytest.approx(seconds, rel=1e-14)
    assert parse_rate(format_rate(rate)) == pytest.approx(rate, rel=1e-3)
