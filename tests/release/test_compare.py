"""The rules by which today's code is held to a release."""

import pytest

from tests.release.compare import broken


@pytest.mark.parametrize(
    ("pinned", "today"),
    [
        ({"a": {"b": 1}}, {"a": {"b": 1, "c": 2}, "d": 3}),
        ({"(includes)": ["a", "b"]}, {"(includes)": ["c", "b", "a"]}),
        ({"(requires)": ["a", "b"]}, {"(requires)": ["a"]}),
        ({"(in order)": ["a", "b"]}, {"(in order)": ["a", "b", "c"]}),
        ([{"price": 2.5}], [{"price": 2.5 + 1e-9, "currency": "EUR"}]),
    ],
)
def test_an_addition_or_a_rounding_passes(pinned, today):
    assert list(broken(pinned, today)) == []


@pytest.mark.parametrize(
    ("pinned", "today", "said"),
    [
        ({"a": {"b": 1}}, {"a": {"c": 1}}, "a b: is gone"),
        ({"a": {"b": 1}}, {"a": None}, "is None"),
        ({"(includes)": ["a", "b"]}, {"(includes)": ["a"]}, "has lost ['b']"),
        ({"(requires)": []}, {"(requires)": ["a"]}, "now requires ['a']"),
        ({"(in order)": ["a", "b"]}, {"(in order)": ["a", "c", "b"]}, "began with"),
        ({"(exactly)": ["a"]}, {"(exactly)": ["a", "b"]}, "was ['a']"),
        ([1], [1, 2], "was [1]"),
        ([{"price": 2.5}], [{"price": 2.50001}], "[0] price: was 2.5"),
    ],
)
def test_any_other_change_is_named(pinned, today, said):
    [fault] = broken(pinned, today)
    assert said in fault
