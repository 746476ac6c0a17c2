import json
from datetime import datetime, timedelta

import pytest
from pytest import approx

from paceline_planner import InputError
from paceline_testbed.traces import reading as traces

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
        (CLEAN.replace("44.5", "inf"), "line 3.*finite"),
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
        ("", "empty"),
        (HEADER, "0 rows"),
        (b"\x1f\x8b\x08\x00\x00abcdefgh", "not a text file"),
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
