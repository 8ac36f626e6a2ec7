import contextlib
import json
import os
import pty
import signal

import pytest

from tests.fogcli.shell import finished, started


@pytest.mark.parametrize("example", ["paper", "factory"])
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
