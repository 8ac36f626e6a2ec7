import doctest
import re
from pathlib import Path

import policy

PAGE = Path(__file__).parents[2] / "docs" / "notebook.md"


def test_the_pages_code_prints_what_the_page_shows():
    failed, attempted = doctest.testfile(str(PAGE), module_relative=False, encoding="utf-8")
    assert (failed, attempted > 10) == (0, True)


def test_the_page_names_every_export():
    assert set(policy.__all__) <= set(re.findall(r"`(\w+)", PAGE.read_text(encoding="utf-8")))
