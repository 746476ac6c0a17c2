import gzip
import json
from datetime import datetime, timedelta

import numpy as np
import pytest
from pytest import approx

from paceline_planner import InputError
from paceline_testbed.traces import reading as traces
from support import result_of
from support.logs import Request, combined

OFFSETS, SIZES = [0, 0.5, 2.25, 13 * 3600], [1200, 44.5, 7, 3]
MOMENTS = [datetime(2023, 11, 12, 23, 59, 59) + timedelta(seconds=s) for s in OFFSETS]


def table(form=str, separator=",", header=("time", "size")):
    return (
        "\n".join(
            separator.join(row) for row in [header, *((form(m), str(s)) for m, s in zip(MOMENTS, SIZES, strict=True))]
        )
        + "\n"
    )


CLEAN = table()
HEADER, *ROWS = CLEAN.splitlines()

JSON_LINES = "\n".join(json.dumps({"Time": str(m), "size": s, "x": {}}) for m, s in zip(MOMENTS, SIZES, strict=True))


@pytest.fixture
def read(tmp_path):
    def read(content, *columns):
        (tmp_path / "trace").write_bytes(content if isinstance(content, bytes) else content.encode())
        return traces.read(tmp_path / "trace", *columns)

    return read


@pytest.mark.parametrize(
    "variant",
    [
        CLEAN,
        table(lambda m: str((m - MOMENTS[0]).total_seconds() * 1e6), ";", ("Time (µs)", "size")).encode("cp1252"),
        *(("Requêtes\n" + CLEAN).encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\n\n", "\n,\n", ",\n")),
        *(table(separator=separator) for separator in (";", "\t", "|", ", ")),
        table(datetime.isoformat, " "),
        table(separator=";").replace(".", ","),
        table(header=(" TIME ", '"Size"')),
        "Requests by time, size and more\nExported 2024-01-01\n\n" + CLEAN,
        "sep=;\n" + table(separator=";"),
        "\n".join([HEADER, *ROWS[:2], "# restarted", HEADER, *ROWS[2:]]),
        "\n".join([HEADER, *reversed(ROWS)]),
        CLEAN.replace("1200", '"1,200"'),
        *(
            table(lambda m, form=form: m.strftime(form), ";")
            for form in (
                "%Y-%m-%dT%H:%M:%S.%fZ",
                "%d/%m/%Y %H:%M:%S.%f",
                "%m/%d/%y %I:%M:%S.%f %p",
                "%d.%m.%Y %H:%M:%S,%f",
                "%d/%b/%Y:%H:%M:%S.%f +0100",
                "%a, %d %B %Y %H:%M:%S.%f GMT",
                "%Y%m%dT%H%M%S.%f",
            )
        ),
        CLEAN.replace("12:59:59", "14:59:59+02:00").replace("59,1200", "59Z,1200").replace("0000,", "0000Z,"),
        table(lambda m: str(m.timestamp())),
        table(lambda m: str(int(m.timestamp() * 1000))),
        table(lambda m: str((m - MOMENTS[0]).total_seconds() * 1000), header=("time_ms", "size")),
        JSON_LINES,
        "# exported\n" + JSON_LINES,
        json.dumps(list(map(json.loads, JSON_LINES.splitlines())), indent=2),
        gzip.compress(CLEAN.encode("utf-16")),
    ],
)
def test_variants_read_as_the_clean_file(read, variant):
    trace = read(variant)
    assert (trace.arrivals_s.tolist(), trace.sizes.tolist()) == (approx(OFFSETS, abs=1e-6), SIZES)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("44.5", "n/a"), "line 3, column 'size': 'n/a' is not a number"),
        (CLEAN.replace("44.5", ""), "line 3.*empty"),
        (CLEAN.replace("44.5", "-4"), "line 3.*below 0"),
        (CLEAN.replace("44.5", "inf"), "line 3.*not a number"),
        (CLEAN.replace("44.5", "44,5"), "line 3: it has 3 cells"),
        (CLEAN.replace("44.5", '"44.5'), "line 3.*quote"),
        (CLEAN.replace("2023-11-13 12", "2023-13-45 12"), "line 5.*not a date"),
        (CLEAN + "Total,1254.5\n", "line 6.*'Total'"),
        ("time;size\n1;1.200\n2;44\n", "line 2.*decimals or thousands"),
        ("time,size\n01/02/2024 10:00,1\n05/09/2024 10:00,1\n", "line 3.*day or month first"),
        ("time,size\n2024-01-01 10:00 CET,1\n2024-01-01 10:00 EST,1\n", "line 3.*time zone"),
        ("when,size\n1,1\n2,1\n", "name one of 'when', 'size' with --time-column"),
        ('{"time": 1}\n{"time": 2\n', "line 2.*JSON"),
        ("```json\n" + JSON_LINES, "line 1.*JSON"),
        ('{"time": 1, "size": 1}\n{"time": 2}\n', "line 2: it has no 'size'"),
        (json.dumps([{"ts": 1, "size": 612, "resp_headers": {}}] * 2, indent=1), "line 2: this is Caddy's log"),
        ("", "empty"),
        (HEADER, "0 rows"),
        (b"\x1f\x8b\x08\x00\x00abcdefgh", "gzip file that is damaged"),
        (b"PK\x03\x04\x00abcdefgh", "not a text file"),
        ('{"time": ' + "[" * 5000, "line 1.*JSON"),
        ("time,size\n1,1\n" + "9" * 5000 + ",1\n", "line 3.*finite"),
    ],
)
def test_the_line_and_cause_are_named(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_columns_by_name(read):
    text = table(header=("TIMESTAMP", "GeneratedTokens"))
    assert read(text, "timestamp", "generated tokens").sizes.tolist() == SIZES
    assert "sizes, so they are drawn" in read(text).notes[0]
    with pytest.raises(InputError, match="did you mean 'generatedtokens'"):
        read(text, None, "GeneratedToken")


def test_a_time_unit_can_be_given_and_the_result_states_it(tmp_path):
    (tmp_path / "trace").write_text("".join(f'{{"timestamp": {250 * n}, "size": 1}}\n' for n in range(41)))
    flags = "simulate --k-fast=2 --fast-time=100ms --policy=random --trace", tmp_path / "trace", "--time-unit=ms"
    result = result_of(*flags)
    taken = {"format": "json", "time_column": "timestamp", "size_column": "size", "time_unit": "ms", "span_s": 10}
    assert result["trace"].items() >= (taken | {"skipped": 0}).items()
    assert result["arrival_rate"] == approx(4.1)
    assert "41 requests over 10 s, start times from timestamp in ms" in result["notes"][0]


@pytest.mark.parametrize(
    ("name", "unit_s"),
    [
        *((name, 1e-3) for name in ("TimeMs", "timestampMs", "time_msec", "Time (milliseconds)", "TIME [MS]")),
        *((name, 1e-6) for name in ("time_us", "Time (µs)", "arrivalMicros")),
        ("ts_nanos", 1e-9),
        ("Time in minutes", 60),
        ("timestamp", 1),
    ],
)
def test_the_unit_in_a_columns_name_counts(read, name, unit_s):
    assert read(f"{name},size\n0,1\n1500,1\n4000,1\n").arrivals_s.tolist() == approx([0, 1500 * unit_s, 4000 * unit_s])


@pytest.mark.parametrize(
    "form", [int, lambda at: datetime.fromtimestamp(int(at)), lambda at: combined(Request(at, 0, "", "/", 1))]
)
def test_whole_seconds_are_spread_and_said_to_be(read, form):
    times = 1.8e9 + np.cumsum(np.random.default_rng(1).exponential(0.01, 5000))
    trace = read("time\n" + "\n".join(str(form(at)) for at in times))
    gaps_s = np.diff(trace.arrivals_s)
    assert (gaps_s.mean(), gaps_s.std()) == approx((0.01, 0.01), rel=0.06)  # as for Poisson arrivals
    assert np.abs(trace.arrivals_s - (times - times[0])).max() < 1
    assert "spread within each second" in " ".join(trace.notes)


@pytest.mark.parametrize("time", ["1", "1.5"])
def test_rows_with_one_time_keep_their_order(read, time):
    sizes = [9, 2, 7, 1, 8] * 20
    assert read("time,size\n5,3\n" + "".join(f"{time},{size}\n" for size in sizes)).sizes.tolist() == [*sizes, 3]


@pytest.mark.parametrize("stray", ["1970-01-01 00:00:00", "2032-11-12 23:59:59"])
def test_a_stray_time_is_named(read, stray):
    with pytest.raises(InputError, match=f"line 4.*{stray}.*from the other times"):
        read("\n".join([HEADER, *ROWS[:2], f"{stray},1", *ROWS[2:]]))


def test_a_spreadsheets_dates_are_dates_or_the_doubt_is_named(read):
    rows = "46012.5,1\n46012.5001,1\n46012.75,1\n"
    assert read("Date,size\n" + rows).arrivals_s.tolist() == [0, 8.64, 21600]
    assert read("time,size\n" + rows, None, None, "days").arrivals_s.tolist() == [0, 8.64, 21600]
    assert read("time,size\n" + rows, None, None, "s").arrivals_s.tolist() == approx([0, 0.0001, 0.25])
    with pytest.raises(InputError, match="spreadsheet's date or seconds; give --time-unit"):
        read("time,size\n" + rows)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("metric_name,timestamp,metric_value,check", "{0},{1},{2},"),
        ("Metric Value;Timestamp;Metric Name", "{2};{1};{0}"),
    ],
)
def test_k6_has_one_row_for_each_request(read, header, row):
    metrics = ("http_reqs", "http_req_duration", "http_req_blocked", "data_sent", "iterations")
    rows = [
        row.format(name, 1800000000000 + end, ms) for end, ms in ((300, 200), (400, 50), (900, 900)) for name in metrics
    ]
    trace = read("\n".join([header, *rows]))
    assert (trace.arrivals_s.tolist(), trace.sizes.tolist()) == (approx([0, 0.1, 0.35]), [900, 200, 50])
    assert (trace.summary.format, +trace.summary.skipped) == ("k6", {"of other metrics": 12})


@pytest.mark.parametrize(
    "content", [CLEAN.replace("44.5", "-"), CLEAN.replace("44.5", "NULL"), JSON_LINES.replace("44.5", "null")]
)
def test_a_row_without_a_size_is_kept_and_counted(read, content):
    trace = read(content)
    assert trace.sizes.tolist() == approx([1200, 1210 / 3, 7, 3])
    assert trace.notes == ["Requests logged without a size, given the mean size: 1."]


def test_a_row_may_begin_like_a_comment(read):
    trace = read("order,time,size\n#1,0.5,4\n# a remark, with, commas\n#2,1,5\n3,2,6\n")
    assert (trace.sizes.tolist(), trace.summary.skipped.total()) == ([4, 5, 6], 1)


def test_a_long_json_array_is_read_across_pieces(read):
    rows = [{"time": number / 4, "size": number, "text": "x" * 4000} for number in range(12_000)]
    assert read(json.dumps(rows, indent=1)).sizes.tolist() == list(range(12_000))


@pytest.mark.parametrize(("header", "row"), [("time,size,prompt\n", "%d,5,%s\n"), ("", '{"t":%d,"size":5,"p":"%s"}\n')])
def test_a_row_may_hold_a_long_prompt(read, header, row):
    assert read(header + "".join(row % (at, "x" * 3_000_000) for at in range(3))).sizes.tolist() == [5, 5, 5]


def test_a_table_that_only_mentions_an_upstream_stays_a_table(read):
    assert read(JSON_LINES.replace('"x": {}', '"upstream_name": "a:1", "duration": 1')).sizes.tolist() == SIZES
