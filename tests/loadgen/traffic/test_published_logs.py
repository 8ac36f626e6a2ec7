"""Logs as their owners publish them: other headings, ends, units, JSON and unfinished rows."""

import json
import math
import subprocess

import numpy as np
import pytest

from broker.errors import BadInputError
from broker.sheets.format import SheetFormat
from loadgen.traffic.traces import read_trace
from tests.fogcli.in_process import fogbroker
from tests.servers.service import FOGBROKER, environment

CONFIG = """[regions.plant]
window = "1h"
demand = { rate = "1/m", deadlines_ms = [2] }
nodes.edge = { rtt_ms = 0, vmis = { "caméra😀" = 1 } }
"""


@pytest.fixture
def log(tmp_path):
    def write(text):
        (tmp_path / "log").write_text(text, encoding="utf-8")
        return tmp_path / "log"

    return write


@pytest.fixture
def read(log):
    return lambda text, **form: read_trace(log(text), SheetFormat(**form))


ROWS = [{"timestamp": 0, "job": {"id": [1]}, "duration": 90}, {"duration": 3600.0, "timestamp": 60}]
PUBLISHED = {
    "duration": "timestamp,duration,gpus\n2017-10-09 07:00:00,90.0,1\n2017-10-09 07:01:00,3600,2",
    "unit in the heading": "arrival (min),Duration (h)\n0,0.025\n1,1",
    "the times' unit": "arrival_minutes,runtime\n0,1.5\n1,60",
    "start and end": "start,end\n0,90\n60,3660",
    "ends like serial dates": "start_s,end\n40000,40090\n40060,43660",
    "deletion": "name,creation_time,deletion_time,scheduled_time\na,0,90,5\nb,60,3660,70",
    "epoch ends": "created_at,ended_at\n1772615100000,1772615190000\n1772615160000,1772618760000",
    "a queue": "Submit|Start|End\n0|100|190\n60|200|3800",
    "an end settles the dates": "start,end\n3/12/2026 23:00,3/12/2026 23:01:30\n"
    "3/12/2026 23:01,3/13/2026 00:01",
    "a date beside clocks": "date,start,end\n2026-03-04,23:00,23:01:30\n2026-03-04,23:01,00:01",
    "clock durations": "time,Elapsed\n0,00:01:30\n60,0-01:00:00",
    "json lines": "".join(json.dumps(row) + "\r\n\n" for row in ROWS),
    "json with remarks": "```json\n// {exported}\n" + "\n".join(map(json.dumps, ROWS)) + "\n```",
    "a row of dashes": "time,duration\n,-\n0,90\n60,3600",
    "json array": json.dumps(ROWS),
    "indented json": "\ufeff" + json.dumps(ROWS, indent=2),
}


@pytest.mark.parametrize("form", PUBLISHED)
def test_a_log_gives_its_times_and_holds(read, form):
    trace = read(PUBLISHED[form])
    assert (np.diff(trace.times_s).tolist(), trace.holds_s.tolist()) == ([60], [90, 3600])
    assert (trace.notes, trace.unfinished.any()) == ((), False)


def test_json_is_read_across_its_chunks_and_by_nested_keys(read):
    rows = [{"request": {"at": n * 1.125}, "pad": "x" * 300} for n in range(3000)]
    for text in json.dumps(rows), "\n".join(map(json.dumps, rows)):
        trace = read(text, headings=(("time", "request.at"),))
        assert trace.times_s.tolist() == [n * 1.125 for n in range(3000)]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{"time": 1}\n\n{"time": 2\n', "line 3: this is not a JSON object"),
        ('{"time": 1}\n7\n', "line 2: this is not a JSON object"),
        ('{"time": ' + "[" * 50_000, "line 1: this JSON is nested too deeply"),
        ('{"time": 1}\n' * 1000 + '{"time": 2, "hold_s": 1}', "line 1001: 'hold_s' is in none"),
        ('{"time": 1}\n{"time": null}', "line 2: time is empty; --skip-empty-times"),
        ("start,end\n5,3\n6,2", "line 2: the end is before the start.* --column end="),
        ("start,end\n5,7\n6,soon", "line 3: end: 'soon'"),
        (",".join(f"column_{n}x" for n in range(40)) + "\n1", "'column_0x', .*, 'column_39x'"),
    ],
    ids=lambda text: text[:20],
)
def test_a_log_that_cannot_be_read_says_why(read, text, cause):
    with pytest.raises(BadInputError, match=cause):
        read(text)


def test_a_column_can_be_left_unread(read):
    assert math.isnan(read("time,end\n1,front", headings=(("end", ""),)).holds_s[0])


@pytest.mark.parametrize(
    ("text", "unfinished"),
    [
        *((f"start,end\n10,{end}\n20,50\n30,110", 1) for end in ("", "0", "-1", "Unknown")),
        ("start,end\n2026-01-01T00:00:10,9999-12-31\n2026-01-01T00:00:20,2026-01-01T00:01:50", 1),
        ("time,hold_s,outcome\n10,,granted\n15,,no_capacity\n20,90,granted", 1),
        ("submit,start,end\n5,10,\n6,,\n7,20,110", 1),
        ("time,hold_s\n0,1\n" + "".join(f"{n},{100 - n}\n" for n in range(5)), 5),
    ],
)
def test_what_was_still_running_is_held_to_the_logs_end(read, text, unfinished):
    trace = read(text)
    assert (trace.unfinished.sum(), trace.holds_s[trace.unfinished][0]) == (unfinished, 100)
    assert "still running when the log ended" in trace.assumptions[-1]


def test_the_mean_hold_counts_the_unfinished(log):
    rng = np.random.default_rng(0)
    starts = np.sort(rng.uniform(0, 1000, 5000))
    ends = starts + rng.exponential(800, len(starts))
    rows = (f"{a},{b if b < 1000 else ''}\n" for a, b in zip(starts, ends, strict=True))
    fit = fogbroker("fit", log("start,end\n" + "".join(rows)), "--json").json()
    assert fit["unfinished"] == (ends >= 1000).sum()
    assert fit["mean_hold_s"] == pytest.approx(800, rel=0.06)


@pytest.mark.parametrize(
    ("text", "guess", "flags", "rate"),
    [
        ("arrival_time\n0\n2\n4", "taken as seconds", "--time-unit h", "12/d"),
        ("time\n46085\n46085.5\n46086", "serial dates", "--time-unit excel", "2/d"),
        ("time_h,duration\n0,1\n1,1", "taken as hours", "--hold-unit m", "1/h"),
    ],
)
def test_a_guess_is_in_the_output_until_a_flag_settles_it(log, tmp_path, text, guess, flags, rate):
    config = tmp_path / "fog.toml"
    config.write_text(CONFIG, encoding="utf-8")
    assert guess in fogbroker("fit", log(text)).out.replace("\n#", "")
    assert guess in fogbroker("simulate", config, "--trace", log(text)).out
    settled = fogbroker("fit", log(text), *flags.split()).out
    assert ("Note:" in settled, f'rate = "{rate}"' in settled) == (False, True)


def test_rows_with_no_time_are_skipped_and_counted_on_request(log):
    fit = fogbroker("fit", log("time_s,x\n1,a\n,b\nNaN,c\n3,d"), "--skip-empty-times", "--json")
    assert fit.json()["requests"] == 2
    assert fit.json()["assumptions"] == ["2 rows with no time are skipped: lines 3, 4"]


def test_a_name_that_the_locale_lacks_is_escaped_and_json_stays_valid(tmp_path):
    (tmp_path / "fog.toml").write_text(CONFIG, encoding="utf-8")
    ascii_only = environment({"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"})
    command = [*FOGBROKER, "table", tmp_path / "fog.toml", "--json"]
    printed = subprocess.run(command, env=ascii_only, capture_output=True, check=True).stdout
    assert "caméra😀" in str(json.loads(printed.decode("ascii")))
