import subprocess
import sys

import pytest

from tests.servers.machine import CHECKOUT
from tests.servers.service import environment

NEEDS_A_TOOL = """
import pytest
from tests.servers.machine import program

@pytest.fixture
def tool():
    return program("no-such-tool", install="its package")

def test_in_a_fixture(tool):
    pass
"""


@pytest.mark.parametrize(
    ("ci", "status", "summary"), [("", 0, "1 skipped"), ("true", 1, "1 error")]
)
def test_a_missing_tool_is_a_skip_except_in_ci(ci, status, summary, tmp_path):
    (tmp_path / "test_tool.py").write_text(NEEDS_A_TOOL)
    result = subprocess.run(
        [sys.executable, "-m", "pytest", "-p", "tests.conftest", "-ra"],
        cwd=tmp_path,
        env=environment({"CI": ci, "PYTHONPATH": str(CHECKOUT)}),
        capture_output=True,
        text=True,
    )
    assert result.returncode == status
    assert summary in result.stdout
    assert "install its package" in result.stdout
