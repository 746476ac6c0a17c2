"""Access logs: each format by its own fields, however the files were kept."""

import gzip
import json
import re
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

from paceline_benchmarks.rigs.recording import WRITERS, record
from paceline_planner import InputError
from paceline_testbed.replaying.replay import replay
from paceline_testbed.scenarios.scenario import load
from paceline_testbed.traces import logs, nginx, reading
from support import ROOT, need
from support import logs as written
from support.logs import Request, combined, stamp

STORED = Path(__file__).with_name("logs")  # by the real programs, on the same requests, with `recording.record`
ISO, COMMON = "%Y-%m-%dT%H:%M:%S.%fZ", "%d/%b/%Y:%H:%M:%S.%f"
# In order of finishing, which is not that of arrival.
REQUESTS = [
    Request(written.BEGAN_AT + 0.25, 0.125, "10.0.0.2:80", "/items/7", 1),
    Request(written.BEGAN_AT + 0.5, 0.25, "10.0.0.1:80", "/items/8", 1),
    Request(written.BEGAN_AT + 0.125, 1.5, "10.0.0.1:80", "/search", 1),
]
LINES = list(map(written.nginx, REQUESTS))
TEXT = "\n".join(LINES) + "\n"


def ended(r):
    return f"{r.at + r.took_s:.3f}"


def haproxy(r, timers=None, server=None):
    ms = round(1000 * r.took_s)
    timers = timers or f"0/0/0/{ms}/{ms}"
    return (
        f"203.0.113.7:4000 [{stamp(r.at, COMMON)[:-3]}] front~ web/{server or r.backend} {timers} "
        f'200 612 - - ---- 1/1/0/0/0 0/0 {{example.org|curl}} "GET {r.path}?token=secret HTTP/1.1"'
    )


def envoy(r, details="", more=""):
    return (
        f'[{stamp(r.at, ISO)}] "GET {r.path}?token=secret HTTP/2" 200 - {details}0 612 {r.took_s * 1000:.0f} 3 '
        f'"203.0.113.7" "curl" "5f2b" "example.org" "{r.backend}"{more}'
    )


def aws(r, at):
    return (
        f"{stamp(at, ISO)} app/web/50dc 203.0.113.7:4000 {r.backend} 0.000 {r.took_s} 0.000 200 200 34 612 "
        f'"GET https://example.org:443{r.path}?token=secret HTTP/1.1" "curl" - -'
    )


def caddy(r, **more):
    request = {"method": "GET", "host": "example.org", "uri": f"{r.path}?token=secret"}
    fields = {"level": "info", "ts": r.at + r.took_s, "logger": "http.log.access", "request": request}
    return json.dumps(fields | {"duration": r.took_s, "size": 612, "status": 200, "upstream": r.backend} | more)


def traefik(r):
    fields = {"StartUTC": stamp(r.at, ISO), "time": stamp(r.at + r.took_s, ISO), "Duration": int(r.took_s * 1e9)}
    fields |= {"ServiceAddr": r.backend, "RequestMethod": "GET", "RequestPath": r.path, "DownstreamStatus": 200}
    return json.dumps(fields)


def nginx_json(r):
    times = {"time_local": stamp(r.at, "%d/%b/%Y:%H:%M:%S +0000"), "msec": ended(r), "request_time": r.took_s}
    return json.dumps(times | {"request": f"GET {r.path} HTTP/1.1", "status": "200", "upstream_addr": r.backend})


def envoy_json(r):
    fields = {"start_time": stamp(r.at, ISO), "duration": r.took_s * 1000, "upstream_host": r.backend}
    return json.dumps(fields | {"method": "GET", "path": r.path, "response_code": 200})


def own(r):
    fields = {"time": stamp(r.at, ISO), "method": "GET", "target": r.path, "status": 200, "backend": r.backend}
    return json.dumps(fields | {"backend_s": None, "size": None, "error": None, "response_s": r.took_s})


FORMS = [
    ("nginx", written.nginx),
    ("nginx", lambda r: f'{combined(r)} "203.0.113.9" {r.took_s:.3f} {r.took_s:.3f} {r.backend} {ended(r)}'),
    ("nginx", lambda r: f'{combined(r)} rt={r.took_s:.3f} uct="0.001" urt="{r.took_s:.3f}" up={r.backend} {ended(r)}'),
    ("nginx", lambda r: f"{combined(r)} {r.backend} 0.001 {r.took_s:.3f} 0.002 {ended(r)}"),
    ("nginx", lambda r: f"{combined(r)} {r.took_s:.3f} 0.001 0.002 {r.took_s:.3f} {r.backend} {ended(r)}"),
    ("nginx", lambda r: f'{combined(r)}rt={r.took_s:.3f} ua="{r.backend}" msec={ended(r)}'),
    ("nginx", nginx_json),
    ("ingress-nginx", lambda r: f"{written.ingress(r)} {ended(r)}"),
    ("haproxy", haproxy),
    ("envoy", envoy),
    (
        "envoy",
        lambda r: envoy(r, 'via_upstream - "-" ', " outbound|80||web 10.1.0.1:5 10.2.0.1:80 10.1.0.1:6 - default"),
    ),
    ("envoy", envoy_json),
    ("caddy", caddy),
    ("caddy", lambda r: caddy(r, ts=stamp(r.at + r.took_s, ISO), duration=f"{r.took_s * 1000}ms")),
    ("traefik", traefik),
    ("aws-alb", lambda r: f"h2 {aws(r, r.at + r.took_s)} arn:aws:elasticloadbalancing:eu:1:targetgroup/web/73e2"),
    ("aws-elb", lambda r: aws(r, r.at)),
    ("paceline", own),
]
PREFIXES = [
    "",
    "<134>Jan 15 08:00:01 edge-1 proxy[2211]: ",
    "2027-01-15T08:00:01.123456+00:00 edge-1 proxy[2211]: ",
    "2027-01-15T08:00:01.123456789Z stdout F ",
]


@pytest.fixture
def read(tmp_path):
    def read(*contents, log_format=None):
        paths = [tmp_path / f"access.log.{number}" for number in range(len(contents))]
        for path, content in zip(paths, contents, strict=True):
            content = "\n".join(content) if isinstance(content, list) else content
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return logs.read(paths, log_format and nginx.given(log_format))

    return read


def assert_is_the_three_requests(log):
    assert log.at.tolist() == approx([0, 0.125, 0.375], abs=1e-5)
    assert log.response_s.tolist() == log.backend_s.tolist() == approx([1.5, 0.125, 0.25])
    assert [log.backends[number].removeprefix("web/") for number in log.backend] == [
        "10.0.0.1:80",
        "10.0.0.2:80",
        "10.0.0.1:80",
    ]
    assert [log.names[number] for number in log.name] == ["GET /search", "GET /items/{id}", "GET /items/{id}"]
    assert not log.failed.any()


@pytest.mark.parametrize("prefix", PREFIXES)
@pytest.mark.parametrize(("name", "form"), FORMS)
def test_each_format_is_read_by_its_own_times_and_units(read, name, form, prefix):
    log = read([prefix + form(request) for request in REQUESTS])
    assert (log.summary.format, log.summary.skipped.total()) == (name, 0)
    assert_is_the_three_requests(log)


@pytest.mark.parametrize(
    "files",
    [
        *([TEXT.encode(encoding)] for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        [TEXT.replace("Linux", "Müller").encode("cp1252")],
        *([TEXT.replace("\n", end)] for end in ("\r\n", "\r", "\n\n", "  \n")),
        [TEXT.replace("Jan", "JAN")],
        [gzip.compress(TEXT.encode())],
        *([pack(bytes(100_000) + TEXT.encode())] for pack in (bytes, gzip.compress)),
        [LINES[2:], gzip.compress(LINES[0].encode()), "", LINES[1:2]],
    ],
)
def test_files_read_alike_however_they_were_kept(read, files):
    assert_is_the_three_requests(read(*files))


@pytest.mark.parametrize(
    "log_format",
    [
        "$upstream_addr|$msec|$request_method $uri|${request_time}s|$http_user_agent",
        """log_format mine '$upstream_addr|$msec|'\n  '$request_method $uri|${request_time}s|$http_user_agent';""",
    ],
)
def test_any_nginx_format_is_read_from_its_string(read, log_format):
    lines = [f"{r.backend}|{ended(r)}|GET {r.path}|{r.took_s:.3f}s|a b" for r in REQUESTS]
    assert_is_the_three_requests(read(lines, log_format=log_format))


@pytest.mark.parametrize("odd", ["/", "/a\nb"])
def test_numbers_fold_into_one_class_but_versions_do_not(read, odd):
    paths = (odd, "/v1/items/7/parts/88", "/v1/items/9/parts/1", "/v2/items/7")
    log = read([caddy(REQUESTS[0]._replace(path=path)) for path in paths])
    assert [log.names[number] for number in log.name[1:]] == [
        *["GET /v1/items/{id}/parts/{id}"] * 2,
        "GET /v2/items/{id}",
    ]


def test_a_retry_counts_at_the_backend_that_answered(read):
    tries = 'rt=0.900 ua="10.0.0.8:80, 10.0.0.9:80 : 10.0.0.1:80" urt="0.500, - : 0.300"'
    log = read([f"{combined(REQUESTS[0])} msec={ended(REQUESTS[0])} {tries}"])
    assert log.backends[log.backend[0]] == "10.0.0.1:80"
    assert (log.response_s[0], log.sent_s[0], log.backend_s[0]) == approx((0.9, 0.5, 0.3))


def test_an_application_load_balancers_stream_lasts_from_its_creation(read):
    def line(r, headers_s):
        group = "arn:aws:elasticloadbalancing:eu:1:targetgroup/web/73e2"
        timed = aws(r._replace(took_s=headers_s), r.at + r.took_s)
        return f'h2 {timed} {group} "Root=1-5" "example.org" "-" 0 {stamp(r.at, ISO)} "forward" "-" "-"'

    assert_is_the_three_requests(read([line(r, 0.05) for r in REQUESTS]))


@pytest.mark.parametrize(("flags", "failed"), [("DC", 1), ("UC", 1), ("UT", 1), ("DI,UR", 1), ("DI", 0), ("-", 0)])
def test_envoys_flags_tell_of_a_broken_reply(read, flags, failed):
    as_json = json.dumps(json.loads(envoy_json(REQUESTS[0])) | {"response_flags": flags})
    for line in (envoy(REQUESTS[0]).replace(" 200 - ", f" 200 {flags} "), as_json):
        assert read([line]).failed.tolist() == [failed]


def traefik_common(r, status="200 612"):
    return (
        f'203.0.113.7 - - [{stamp(r.at, "%d/%b/%Y:%H:%M:%S +0000")}] "GET {r.path} HTTP/1.1" {status} "-" "curl" 7 '
        f'"web@file" "http://{r.backend}" {r.took_s * 1000:.0f}ms'
    )


@pytest.mark.parametrize(
    ("form", "socket"),
    [
        (traefik, traefik(REQUESTS[0]).replace('Status": 200', 'Status": 0')),
        *((traefik_common, traefik_common(REQUESTS[0], status)) for status in ("0 0", "- -")),
        (envoy, envoy(REQUESTS[0]).replace(" 200 - ", " 101 DC ")),
        (haproxy, haproxy(REQUESTS[0]).replace("200 612 - - ----", "101 612 - - CD--")),
    ],
)
def test_a_websocket_is_skipped_however_it_is_logged(read, form, socket):
    log = read([*map(form, REQUESTS), socket])
    assert (+log.summary.skipped, log.failed.any()) == ({"WebSockets": 1}, False)


def test_a_stream_that_traefiks_client_left_is_no_websocket(read):
    assert read([traefik_common(REQUESTS[0], "0 4493")]).failed.tolist() == [1]


@pytest.mark.parametrize("pods", [1, 3])
def test_whole_seconds_are_spread_in_whatever_order_they_were_written(tmp_path, pods):
    """Traefik stamps a line at the start, and writes it at the end."""
    requests = written.served(load("pools").fleet(), 0.7, 2000)
    lines = [f"[pod/p{pod}/traefik] {traefik_common(r)}" for pod in range(pods) for r in requests[pod::pods]]
    (tmp_path / "log").write_text("\n".join(lines))
    gaps_s = np.diff(reading.read(tmp_path / "log").arrivals_s)
    assert gaps_s.std() / gaps_s.mean() == approx(1, abs=0.1)
    assert np.diff(logs.read([tmp_path / "log"]).at).min() > 0.001


def test_the_manuals_kubectl_command_reads_all_lines_of_all_pods():
    (command,) = re.findall("kubectl logs.*", (ROOT / "docs/replay.md").read_text())
    assert " -l " in command and "--tail=-1" in command and "deploy/" not in command


@pytest.mark.parametrize(("factor", "unit"), [(1e3, "milliseconds"), (1e9, "nanoseconds")])
def test_caddys_whole_durations_get_their_unit_from_the_whole_log(read, factor, unit):
    log = read([caddy(r, duration=round(r.took_s * factor)) for r in REQUESTS])
    assert_is_the_three_requests(log)
    assert unit in log.summary.notes[0]


def test_caddys_durations_as_strings_and_in_doubt(read):
    spelt = {"1m2.5s": 62.5, "1h0m1s": 3601, "812.5µs": 0.0008125, "900ns": 9e-7, "0s": 0}
    log = read([caddy(REQUESTS[0], duration=text) for text in spelt])
    assert sorted(log.response_s) == approx(sorted(spelt.values()))
    with pytest.raises(InputError, match=r"50,000, which may be milliseconds or nanoseconds; set .*duration_format"):
        read([caddy(REQUESTS[0], duration=50_000)])


WRAPPERS = [
    lambda line: {"log": line + "\n", "stream": "stdout", "time": "2027-01-15T08:00:01.1Z"},
    lambda line: {"__CURSOR": "s=1", "MESSAGE": line, "__REALTIME_TIMESTAMP": "1800000001000000"},
    lambda line: {"__REALTIME_TIMESTAMP": "1800000001000000", "MESSAGE": list(line.encode())},
]


@pytest.mark.parametrize("wrap", WRAPPERS)
@pytest.mark.parametrize("form", [written.nginx, haproxy, caddy, own])
def test_lines_are_taken_out_of_dockers_and_the_journals_json(read, tmp_path, wrap, form):
    assert_is_the_three_requests(read([json.dumps(wrap(form(r))) for r in REQUESTS]))
    assert reading.read(tmp_path / "access.log.0").arrivals_s.tolist() == approx([0, 0.125, 0.375], abs=1e-5)


@pytest.mark.parametrize("beyond", [1, 2_000_000])
@pytest.mark.parametrize("before", ["", "time,size\n1,1\n", '{"time": 1}\n{"time": "'])
def test_a_line_of_a_trace_that_is_too_long_names_the_limit(tmp_path, before, beyond):
    (tmp_path / "trace").write_text(before + "1" * (2**24 + beyond) + "\n2,1\n")
    with pytest.raises(InputError, match="16,777,216 characters"):
        reading.read(tmp_path / "trace")


def test_paceline_s_own_queue_is_not_the_backends_time(read):
    log = read([json.dumps(json.loads(own(REQUESTS[2])) | {"queue_s": 1.0})])
    assert (log.queued_s[0], log.backend_s[0]) == (1, 0.5)


def test_haproxys_queue_is_not_the_backends_time(read):
    log = read([haproxy(REQUESTS[0], "10/300/2/80/400")])
    assert (log.response_s[0], log.queued_s[0], log.backend_s[0]) == approx((0.4, 0.3, 0.088))


@pytest.mark.parametrize(
    ("form", "unserved"),
    [
        (written.nginx, f'{combined(REQUESTS[0])} msec={ended(REQUESTS[0])} rt=0.000 ua="-" urt="-"'),
        (written.nginx, written.nginx(REQUESTS[0]._replace(backend="fleet"), 502)),
        (haproxy, haproxy(REQUESTS[0], "0/-1/-1/-1/0", "<NOSRV>")),
        *((form, form(REQUESTS[0]._replace(backend="-"))) for form in (envoy, lambda r: aws(r, r.at))),
        *((form, form(REQUESTS[0]._replace(backend=None))) for form in (envoy_json, caddy, own)),
    ],
)
def test_requests_that_reached_no_backend_are_counted_apart(read, form, unserved):
    result = replay(read([unserved, *map(form, REQUESTS)]))
    assert +result.log.summary.skipped == {"that reached no backend": 1}
    assert result.logged.mean_s == approx(0.625)


def test_damaged_lines_and_stray_times_are_counted_and_named(read):
    stray = written.nginx(REQUESTS[0]._replace(at=1_000_000_000))
    log = read([LINES[0], LINES[1][:60], stray, *LINES[1:], written.nginx(REQUESTS[0], 101)])
    assert_is_the_three_requests(log)
    assert +log.summary.skipped == {"not in this format": 1, "far in time from the rest": 1, "WebSockets": 1}
    assert [note.rpartition(", ")[2] for note in log.summary.notes] == ["line 2.", "line 3."]


@pytest.mark.parametrize("odd", [{"duration": None}, {"duration": -1}, {"status": "x"}, {"upstream": [1]}, {"ts": {}}])
def test_json_with_a_value_of_the_wrong_kind_is_counted(read, odd):
    log = read([*map(caddy, REQUESTS), caddy(REQUESTS[0], **odd)])
    assert_is_the_three_requests(log)
    assert log.unread == 1


def test_a_duration_that_is_not_a_number_is_counted(read):
    log = read([*map(traefik, REQUESTS), json.dumps(json.loads(traefik(REQUESTS[0])) | {"Duration": float("nan")})])
    assert_is_the_three_requests(log)
    assert log.unread == 1


def test_a_log_that_gained_the_advised_fields_is_read_from_there(read):
    log = read(list(map(combined, REQUESTS)), LINES)
    assert_is_the_three_requests(log)
    assert +log.summary.skipped == {"in an earlier format": 3}


@pytest.mark.parametrize(
    ("form", "advice"),
    [
        (combined, nginx.ADVISED),
        (lambda r: json.dumps({"time_iso8601": stamp(r.at, ISO), "request_time": r.took_s}), "$upstream_addr"),
        (lambda r: caddy(r).replace("upstream", "other"), "header_down X-Upstream {upstream_hostport}"),
        (lambda r: haproxy(r, "0/0/5"), "option httplog"),
        (
            lambda r: "Jan 15 08:00:01 h haproxy[1]: Connect from 203.0.113.7:4 to 10.0.0.1:80 (web/HTTP)",
            "option httplog",
        ),
        (lambda r: envoy_json(r).replace("upstream_host", "other"), "%UPSTREAM_HOST%"),
        (lambda r: traefik(r).replace("ServiceAddr", "Other"), "--accesslog.fields.defaultmode=keep"),
    ],
)
def test_a_missing_field_gets_the_line_to_add(read, form, advice):
    with pytest.raises(InputError) as refusal:
        replay(read(list(map(form, REQUESTS))))
    assert advice in str(refusal.value)


@pytest.mark.parametrize(
    ("files", "log_format", "message"),
    [
        ([""], None, "no requests"),
        (["time,size\n1,2\n"], None, "no requests in a known format"),
        ([TEXT, gzip.compress(TEXT.encode())], None, "hold the same requests"),
        ([TEXT, list(map(envoy, REQUESTS))], None, "from envoy, and others are from nginx"),
        ([gzip.compress(TEXT.encode())[:-9]], None, "cut short"),
        ([b"\x28\xb5\x2f\xfd" + bytes(20)], None, "not a text file; unpack it"),
        ([TEXT], "$msec|$status", "no line .* fits --log-format"),
        ([TEXT], "combined", "has no time"),
        ([TEXT], "$msec " * 1000, "limit of 4,000 characters"),
        ([TEXT + "x" * 18_000_000], None, "line 4: .* limit of 16,777,216 characters"),
    ],
    ids=lambda value: "" if isinstance(value, list) else str(value)[:30],
)
def test_what_cannot_be_read_has_its_cause_named(read, files, log_format, message):
    with pytest.raises(InputError, match=message):
        read(*files, log_format=log_format)


def test_too_many_lines_are_refused_from_the_start_of_the_file(tmp_path):
    """The rest of this file is a hole, which would be refused for another cause."""
    with (tmp_path / "log").open("w") as file:
        file.write(TEXT * 20_000)
        file.truncate(50 * 2**30)
    with pytest.raises(InputError, match="limit of 50,000,000 lines"):
        logs.read([tmp_path / "log"])
    with pytest.raises(InputError, match="limit of 20,000,000 lines"):
        reading.read(tmp_path / "log")


@pytest.mark.parametrize(("count", "limit"), [(1001, "1,000"), (65_000, "65,000")])
def test_too_many_backends_are_refused(read, count, limit):
    with pytest.raises(InputError, match=f"limit (is|of) {limit}"):
        replay(read([haproxy(REQUESTS[0], server=f"s{number}") for number in range(count)]))


@pytest.mark.parametrize(("name", "form"), [("caddy", caddy), ("traefik", traefik)])
def test_as_a_trace_json_logs_give_starts_and_work_without_start_up_lines(tmp_path, name, form):
    start_up = json.dumps({"level": "info", "ts": written.BEGAN_AT - 60, "time": "2027-01-15T07:59:00Z", "msg": "up"})
    (tmp_path / "log").write_text("\n".join([start_up, *map(form, REQUESTS)]))
    trace = reading.read(tmp_path / "log")
    assert trace.arrivals_s.tolist() == approx([0, 0.125, 0.375], abs=1e-5)
    assert trace.sizes.tolist() == approx([1.5 / 0.875, 1, 0.25 / 0.875])
    assert (trace.summary.format, +trace.summary.skipped) == (name, {"not about a request": 1})


@pytest.mark.parametrize(("name", "form"), [each for each in FORMS if each[0] != "paceline"])
def test_every_log_is_a_trace(tmp_path, name, form):
    (tmp_path / "log.gz").write_bytes(gzip.compress("\n".join(map(form, REQUESTS)).encode()))
    trace = reading.read(tmp_path / "log.gz")
    assert (trace.summary.format, trace.arrivals_s.tolist()) == (name, approx([0, 0.125, 0.375], abs=1e-5))


@pytest.mark.parametrize("program", WRITERS)
def test_real_logs_of_the_same_requests_give_the_same_arrivals(program):
    """Taking an end for a start would move the median request by over 100 ms."""
    result, other = (replay(logs.read([STORED / f"{name}.log.gz"])) for name in (program, "haproxy"))
    assert (result.log.summary.format, result.log.unread, len(result.backends)) == (program, 0, 6)
    gaps_s = result.log.at - other.log.at
    assert np.median(np.abs(gaps_s - np.median(gaps_s))) < 0.003
    assert result.logged.mean_s == approx(0.2, rel=0.3)


@pytest.mark.parametrize("program", WRITERS)
async def test_a_real_balancer_writes_a_log_that_replay_reads(tmp_path, program):
    need(program)
    workers = [{"count": 2, "service_time": "20ms", "slots": 2}]
    scenario = load("pools", {"workers": workers, "stages": [{"duration": 0.4, "rate": 100}], "warm_up": 0})
    records = await record(scenario, program, tmp_path / "log")
    log = logs.read([tmp_path / "log"])
    assert np.count_nonzero(log.backend) == len(records)
    result = replay(log)
    assert (result.log.summary.format, result.log.summary.rows, result.failed) == (program, 40, 0)
    assert sorted(backend.requests for backend in result.backends) == sorted(
        np.unique([each.worker for each in records], return_counts=True)[1]
    )
