import contextlib
import json
import os
import pty
import signal
from pathlib import Path

import pytest

from tests.fogcli.shell import finished, started
from tests.servers.waiting import eventually


@pytest.mark.parametrize("example", ["paper", "factory"])
@pytest.mark.slow
def test_the_demo_ends_by_itself_with_books_that_agree_and_leaves_no_file(tmp_path, example):
    words = ("demo", example, "--duration", "2s", "--json")
    result = finished(*words, cwd=tmp_path, env={"TMPDIR": str(tmp_path)})
    summary = json.loads(result.stdout)
    assert summary["requests"] == summary["granted"] + sum(summary["declined"].values())
    assert summary["assigned"] == summary["granted"] > 0
    assert summary["revenue"] == pytest.approx(summary["service_revenue"])
    assert (summary["deadline_misses"] > 0) == (example == "paper")
    assert "top price" in result.stderr
    assert "\x1b" not in result.stderr
    assert list(tmp_path.iterdir()) == []


def test_a_terminal_gets_a_live_view_which_ctrl_c_ends_with_a_summary(tmp_path):
    ours, theirs = pty.openpty()
    env = {"TERM": "xterm", "PYTHONUTF8": "1", "TMPDIR": str(tmp_path)}
    with started("demo", "--duration", "60s", stderr=theirs, env=env) as process:
        os.close(theirs)
        screen = b""
        while "■".encode() not in screen:
            screen += os.read(ours, 4096)
        process.send_signal(signal.SIGINT)
        with contextlib.suppress(OSError):
            while os.read(ours, 4096):
                pass
        summary = process.communicate()[0]
    os.close(ours)
    assert summary.startswith("Stopped after")
    assert (process.returncode, list(tmp_path.iterdir())) == (0, [])


def processes_in(folder):
    found = []
    for process in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            found += [process] * (process / "cwd").readlink().is_relative_to(folder)
    return found


@pytest.mark.slow
def test_the_live_demo_times_real_work_and_leaves_nothing_behind(tmp_path):
    words = ("demo", "live", "--duration", "4s", "--http", "127.0.0.1:0", "--json")
    result = finished(*words, env={"TMPDIR": str(tmp_path)})
    summary = json.loads(result.stdout)
    assert summary["granted"] == sum(summary["grants_by_node"].values()) > 0
    assert summary["median_start_ms"] > 0
    assert summary["share_kept"] == summary["deadlines_kept"] / summary["jobs"]
    for event in ("status page is at http://127.0.0.1:", "drives", "slows", "is drained"):
        assert event in result.stderr
    for hall, far_box in (("hall-a", "box-b"), ("hall-b", "box-a")):
        assert far_box not in summary["grants_by_hall"][hall]["control"]
        assert summary["grants_by_hall"][hall]["vision"].keys() <= {"gpu-box"}
    robot = summary["robot"]
    assert (robot["jobs_lost"], robot["longest_wait_ms"]) == (0, 0)
    assert len(robot["nodes"]) > 1
    assert list(tmp_path.iterdir()) == []
    eventually(lambda: not processes_in(tmp_path))


@pytest.mark.soak
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_no_process_outlives_a_live_demo_that_is_stopped(tmp_path, number):
    words = ("demo", "live", "--duration", "60s", "--http", "127.0.0.1:0")
    with started(*words, env={"TMPDIR": str(tmp_path)}) as process:
        assert any("have announced themselves" in line for line in process.stderr)
        assert processes_in(tmp_path)
        process.send_signal(number)
        summary = process.communicate()[0]
    assert summary.startswith("Stopped after") == (number == signal.SIGINT)
    eventually(lambda: not processes_in(tmp_path))
