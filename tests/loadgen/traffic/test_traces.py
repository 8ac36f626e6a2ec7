import gzip
import math
from datetime import UTC, datetime, timedelta

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from broker.errors import BadInputError
from broker.sheets.format import SheetFormat
from loadgen.traffic.traces import read_trace

CLEAN = "time,deadline_ms,hold_s\n0.5,20,1200.5\n7,2.5,30\n1061.25,0.125,1500\n"
CLEAN_COLUMNS = ([0.5, 7, 1061.25], [20, 2.5, 0.125], [1200.5, 30, 1500])
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
MOMENTS = [datetime(2026, 3, 4, 9, 5, 1, tzinfo=UTC), datetime(2026, 3, 15, 13, 0, 7, tzinfo=UTC)]


@pytest.fixture
def read(tmp_path):
    def read(content, **form):
        path = tmp_path / "trace.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_trace(path, SheetFormat(**form))

    return read


SAVED = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-le"),
    "cp1252": ("Durchläufe\n" + CLEAN).encode("cp1252"),
    "shift-jis": CLEAN.replace("\n", ",ソフト\n").encode("cp932"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "decimal commas": EUROPEAN,
    "thousands points": EUROPEAN.replace("1200", "1.200").replace("1500", "1.500"),
    "thousands spaces": EUROPEAN.replace("1200", "1\u00a0200").encode("cp1252"),
    "thousands commas": CLEAN.replace("1200.5", '"1,200.5"').replace("1500", '"1,500"'),
    "tabs": CLEAN.replace(",", "\t"),
    "separator line": "sep=;\n" + EUROPEAN,
    "spaces": CLEAN.replace(",", " , "),
    "headings": CLEAN.replace("time,deadline_ms,hold_s", "TIMESTAMP, Deadline (ms),holdSeconds"),
    "title": 'Requests by time, "hall 2\nDate,2026-03-04\n,,\n' + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n\n,,\n  \n"),
    "extra columns": CLEAN.replace("\n", ',"a, ""b""\nc",\n').replace('"a, ""b""\nc"', "note", 1),
    "out of order": "hold_s,time,deadline_ms\n1500,1061.25,0.125\n1200.5,0.5,20\n30,7,2.5",
    "joined files": CLEAN.replace("\n7", "\n\ufefftime,deadline_ms,hold_s\n7"),
    "units row": CLEAN.replace("_ms,hold_s\n", ",hold\ns,ms,s\n"),
    "units in cells": CLEAN.replace(",20,", ",0.02 s,").replace(",1500", ",25min"),
    "other units": "time_ms,deadline_us,hold_s\n500,2e4,1200.5\n7000,2500,30\n1061250,125,1500",
    "elapsed": CLEAN.replace("\n0.5", "\n0:00:00.5").replace("\n1061.25", "\n0:17:41.25"),
}


@pytest.mark.parametrize("saved", SAVED)
def test_a_trace_reads_the_same_however_it_was_saved(read, saved):
    trace = read(SAVED[saved])
    columns = (trace.times_s, trace.deadlines_ms, trace.holds_s)
    assert tuple(column.tolist() for column in columns) == CLEAN_COLUMNS
    assert (trace.origin, trace.notes) == (None, ())


@pytest.mark.parametrize(
    ("spelling", "hours_ahead"),
    [
        ("%Y-%m-%dT%H:%M:%SZ", 0),
        ("%Y-%m-%d %H:%M:%S.0000000", 0),
        ("%Y-%m-%d %H:%M:%S,000", 0),
        ("%Y-%m-%d %H:%M:%S UTC", 0),
        ("%Y-%m-%dT%H:%M:%S+05:30", 5.5),
        ("%Y-%m-%d %H:%M:%S +0100 CET", 1),
        ("%Y/%m/%d %H:%M:%S", 0),
        ("%Y%m%d%H%M%S", 0),
        ("%d/%m/%Y %H:%M:%S", 0),
        ("%m/%d/%Y %I:%M:%S %p", 0),
        ("%m/%d/%y, %I:%M:%S\u202f%p", 0),
        ("%d.%m.%Y %H:%M:%S", 0),
        ("%d-%b-%Y %H:%M:%S", 0),
        ("%B %d, %Y %I:%M:%S %p", 0),
        ("%a, %d %b %Y %H:%M:%S GMT", 0),
        ("%a %b %d %H:%M:%S UTC %Y", 0),
        ("%d/%b/%Y:%H:%M:%S -0700", -7),
    ],
)
def test_the_usual_spellings_of_a_date_are_the_same_moment(read, spelling, hours_ahead):
    local = (moment + timedelta(hours=hours_ahead) for moment in MOMENTS)
    trace = read("time,note\n" + "".join(f'"{moment:{spelling}}",x\n' for moment in local))
    assert (trace.origin + trace.times_s).tolist() == [moment.timestamp() for moment in MOMENTS]


@pytest.mark.parametrize("zeros", ["", ".0", "000", "000000", "000000000"])
def test_an_epoch_time_is_known_by_its_size(read, zeros):
    trace = read(f"time\n1772615101{zeros}\n1772615107{zeros}\n")
    assert trace.origin == pytest.approx(1_772_615_101, abs=1e-6)
    assert trace.times_s.tolist() == [0, 6]


def test_a_date_and_a_time_may_have_a_column_each(read):
    trace = read("Date;Time\n04.03.2026;23:59:59\n05.03.2026;00:00:01\n")
    assert trace.times_s.tolist() == [0, 2]


@pytest.mark.parametrize(
    ("text", "flag", "form", "gap_s"),
    [
        ("time\n03/04/2026\n04/04/2026", "--date-order dmy", {"date_order": "dmy"}, 86_400),
        ("time\n03/04/2026\n04/04/2026", "--date-order mdy", {"date_order": "mdy"}, 31 * 86_400),
        ("time;x\n1;a\n1,250;b", "--decimal comma", {"decimal": "comma"}, 0.25),
        ('time,x\n1,a\n"1,250",b', "--decimal point", {"decimal": "point"}, 1249),
        ("timestamp\n46085.25\n46085.5", "--time-unit excel", {"time_unit": "excel"}, 21_600),
        (
            "time\n2026-03-04T10:00Z\n2026-03-04T12:00",
            "--timezone",
            {"timezone": "Europe/Berlin"},
            3600,
        ),
        ("Zeit\n1\n3", "--column time=", {"headings": (("time", "zeit"),)}, 2),
    ],
)
def test_an_ambiguous_file_names_the_flag_that_settles_it(read, text, flag, form, gap_s):
    with pytest.raises(BadInputError, match=flag):
        read(text)
    first, second = read(text, **form).times_s
    assert second - first == gap_s


def test_one_column_settles_the_decimal_mark_of_another(read):
    assert read("time;deadline_ms\n1,250;0,5\n").times_s.tolist() == [1.25]


def test_dates_in_two_orders_name_both_lines(read):
    with pytest.raises(BadInputError, match=r"line 3: .* same way as the value on line 2"):
        read("time\n13/03/2026\n03/14/2026\n")


def test_the_hour_that_a_clock_change_repeats_is_not_guessed(read):
    with pytest.raises(BadInputError, match=r"line 2: .*clocks change"):
        read("time\n2026-10-25 02:30:00\n", timezone="Europe/Berlin")


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("soon,5,1", "'soon' is not a number"),
        (",5,1", "time is empty"),
        ("-1,5,1", "negative"),
        ("9,NaN,1", "not a number"),
        ("9,1e999,1", "too large"),
        ("9,0,1", "not between"),
        ("9,5,-1", "not between"),
        ("#N/A,5,1", "not a number"),
        ("9,2,5,30", "4 cells"),
        ('9,5,"1\n10,5,1', "quotation mark"),
        ("9" * 200_000, "over the limit"),
    ],
    ids=lambda text: text[:20],
)
def test_a_bad_row_is_reported_by_its_line(read, row, cause):
    with pytest.raises(BadInputError, match=rf"trace\.csv: line 7: .*{cause}"):
        read(f"Title\n\n{CLEAN}{row}\n")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("\n\n", "empty"),
        ("time,deadline_ms\n", "no rows"),
        ("time,Time\n1,2\n", "both mean time"),
        ("time,deadline\n1,2\n", "has no unit"),
        ("time\n0\n1772615101\n", "lines 2 and 3"),
        ("time\n1e300\n", "year"),
        ("time\n23:59:00\n00:01:00\n", "need their dates"),
        ("time\n2026-03-04 10:00 CST\n", "--timezone"),
        (b"PK\x03\x04", "save it as CSV"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "cut short"),
    ],
)
def test_a_file_that_cannot_be_used_says_why(read, content, cause):
    with pytest.raises(BadInputError, match=cause):
        read(content)


def test_empty_holds_are_kept_as_unknown_and_their_lines_are_told(read):
    trace = read("time,deadline_ms,hold_s,outcome\n2,5,,no_capacity\n1,5,3,granted\n")
    assert trace.holds_s.tolist() == pytest.approx([3, math.nan], nan_ok=True)
    assert trace.notes[0].endswith("hold_s is empty on line 2")


def test_a_misspelt_column_is_pointed_out(read):
    assert "--column 'deadline_ms=dedline_ms'" in read("time,dedline_ms\n1,5\n").notes[0]


def test_requests_at_the_same_time_keep_their_order(read):
    rows = "".join(f"{5 - index // 50},{index + 1}\n" for index in range(100))
    deadlines_ms = read("time,deadline_ms\n" + rows).deadlines_ms.tolist()
    assert deadlines_ms == [*range(51, 101), *range(1, 51)]


PIECES = [*'0123456789,;.:/-+ "\n\tTZe', "2026", "-03-04", "/Mar/", "10:00", "PM", "ms", "\u0663"]


@settings(derandomize=True, deadline=None, max_examples=400)
@given(st.lists(st.sampled_from(PIECES), max_size=14).map("".join))
def test_any_rows_give_ordered_times_or_an_error_that_names_the_file(tmp_path_factory, rows):
    path = tmp_path_factory.getbasetemp() / "arbitrary.csv"
    path.write_text("time,deadline_ms\n" + rows, encoding="utf-8")
    try:
        outcome = read_trace(path).times_s.tolist()
    except BadInputError as error:
        outcome = str(error)
    if isinstance(outcome, str):
        assert outcome.startswith(f"{path}: ")
    else:
        assert outcome == sorted(outcome)
        assert 0 <= outcome[0] <= outcome[-1] < math.inf
