import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fogwire.protocol.price_text import format_amount, format_price


@pytest.mark.parametrize(
    ("terms", "text"),
    [
        ((3.968253968e-06, "EUR", 3600), "0.00000396825 EUR/h"),
        ((2.5, "EUR", 900), "2.5 EUR/15m"),
        ((123456789.4, "JPY"), "123456789 JPY"),
        ((100.0,), "100"),
        ((0.0,), "0"),
    ],
)
def test_a_price_has_six_figures_and_its_unit(terms, text):
    assert format_price(*terms) == text


@settings(derandomize=True, database=None, deadline=None)
@given(st.floats(1e-30, 1e30))
def test_no_size_of_number_gets_an_exponent(price):
    assert set(format_price(price) + format_amount(price)) <= set("0123456789.,")
    assert float(format_price(price)) == pytest.approx(price, rel=1e-5, abs=0)
    assert price <= float(format_price(price, round_up=True)) <= price * 1.00002
