from fnmatch import fnmatchcase

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from broker.allocator import name_patterns
from broker.allocator.name_patterns import NamePatterns

PARTS = st.sampled_from([*"ab-*?[]!", "[ab]", "[!a]", "[]a]", "[a-b]", "[*]"])


@settings(derandomize=True, database=None, deadline=None, max_examples=300)
@given(
    st.lists(st.lists(PARTS, min_size=1, max_size=4).map("".join), max_size=12),
    st.lists(st.text("aab-[]!*", min_size=1, max_size=4), min_size=5, max_size=10),
)
def test_it_finds_what_trying_each_pattern_would(written, names):
    indexed = NamePatterns(written)
    for name in names + written:
        places = (n for n, each in enumerate(written) if name == each or fnmatchcase(name, each))
        assert indexed.first_match(name) == next(places, None)


@pytest.mark.parametrize("form", ["site{}-*", "*-site{}", "*site{}-*", "[rs]ite{}-[a-z]ite????"])
def test_thousands_of_patterns_are_not_compiled(form, monkeypatch):
    compiled = set()
    monkeypatch.setattr(
        name_patterns, "fnmatchcase", lambda n, p: compiled.add(p) or fnmatchcase(n, p)
    )
    indexed = NamePatterns([form.format(number) for number in range(10_000)])
    assert (indexed.first_match("site9876-site9876"), indexed.first_match("other")) == (9876, None)
    assert len(compiled) <= 3
