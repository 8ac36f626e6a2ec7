"""atheris on each parser that we wrote, for SOAK_FUZZ_S seconds each."""

import os
import re
import subprocess
import sys

import pytest

from tests.servers.machine import CHECKOUT

SECONDS = int(os.environ.get("SOAK_FUZZ_S", "120"))


@pytest.mark.soak
@pytest.mark.timeout(SECONDS + 300)
@pytest.mark.parametrize("target", ["messages", "configuration", "fleets", "traces"])
def test_no_input_gets_past_a_parsers_own_errors(target, tmp_path, count):
    pytest.importorskip("atheris")
    flags = [f"-max_total_time={SECONDS}", "-timeout=30", "-max_len=4096", "-print_final_stats=1"]
    command = [sys.executable, "-m", "tests.soak.fuzz", target, tmp_path, *flags]

    done = subprocess.run(command, cwd=CHECKOUT, capture_output=True, errors="replace")

    assert done.returncode == 0, done.stdout[-4000:] + done.stderr[-3000:]
    count(inputs=int(re.search(r"number_of_executed_units: (\d+)", done.stderr)[1]))
