"""A test of old against new must really get the old code."""

from pathlib import Path

import pytest

from tests.release import released
from tests.servers.machine import CHECKOUT, run


@pytest.mark.parametrize("commit", released.RELEASES.values())
def test_the_released_python_imports_the_release_even_in_todays_checkout(commit):
    script = "import fogcli, fogwire; print(fogcli.__file__, fogwire.__file__, sep='\\n')"

    files = run(*released.python(commit), "-c", script, cwd=CHECKOUT).splitlines()

    assert [Path(file).parents[1] for file in files] == [released.checkout(commit)] * 2
