"""The access logs of balancers other than nginx, each by its own documented fields."""

import re
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

from pydantic_core import from_json

from paceline_planner import InputError
from paceline_testbed.traces.entries import NAN, UPGRADED, Entry, Format, any_time, common_time, iso_time, record_of

CADDY_LINE = "header_down X-Upstream {upstream_hostport}"
_MS, _NS = 1e-3, 1e-9
_GO_UNITS_S = {"ns": _NS, "us": 1e-6, "µs": 1e-6, "ms": _MS, "s": 1.0, "m": 60.0, "h": 3600.0}
_GO_PART = re.compile(r"([\d.]+)([nuµm]?s|m|h)")
# Envoy's flags for a request that was reset, timed out or broke the protocol, at either end. Its status may be 200.
_BROKEN = frozenset(("DC", "DPE", "DR", "DT", "LR", "OM", "SI", "UC", "UMSDR", "UPE", "UR", "UT"))

_HAPROXY = re.compile(
    r"\[(\d\d/\w{3}/[\d:.]{17})\] \S+ (([^ /]+)/\S+) (-?\d+)/(-?\d+)/(-?\d+)/-?\d+/\+?(\d+) (-?\d+) \S+ \S+ \S+ "
    r'(\S)\S{3} [^"]*"([^"?]*)'
)
_HAPROXY_TCP = re.compile(r"\[(\d\d/\w{3}/[\d:.]{17})\] \S+ \S+/\S+ -?\d+/-?\d+/\+?\d+ ")
# Istio's has more fields after the flags, and after the backend.
_ENVOY = re.compile(
    r'\[(\d{4}-[^]]{16,30})\] "([^"]*)" (\d+) (\S+) (?:\S+ \S+ "[^"]*" )?\d+ \d+ (\d+) \S+ '
    r'"[^"]*" ".*?" "[^"]*" "([^"]*)" "([^"]*)"'
)
_AWS = r'(\d{4}-\S{16,30}Z) (\S+) \S+:\d+ (\S+) ([-\d.]+) ([-\d.]+) ([-\d.]+) (\S+) \S+ \d+ \d+ "([^"]*)"'
_GROUP_AND_CREATION = r'(?:.*?" \S+ \S+ \S+:targetgroup/([^/ ]+)\S*(?: "[^"]*" "[^"]*" "[^"]*" \S+ (\d{4}-\S+Z))?)?'
_APPLICATION = re.compile(f"(?:https?|h2|grpcs|wss?) {_AWS}{_GROUP_AND_CREATION}")
_CLASSIC = re.compile(_AWS + "()()")
_TRAEFIK_COMMON = re.compile(r'\[([^]]{26})\] "([^"]*)" (\S+) (\S+) .* \d+ "?([^" ]*)"? "?([^" ]*)"? (\d+)ms\s*$')
_NAMES_BACKEND = re.compile(r"(x.)?(upstream|backend)(.?(addr|address|host|hostport|server))?", re.I)


def _record(line: str) -> Any:
    """In an entry, NaN stands for a field that the format lacks."""
    return from_json(record_of(line), allow_inf_nan=False)


def _fields(match: re.Match[str] | None) -> tuple[Any, ...]:
    if match is None:
        raise ValueError
    return match.groups("")


def _unless_broken(status: int, broken: bool) -> int:
    """A WebSocket is one however it ends."""
    return 0 if broken and status != UPGRADED else status


def _haproxy(line: str) -> Entry:
    """The timers are TR/Tw/Tc/Tr/Ta, in milliseconds, and -1 where the request did not get that far."""
    time, server, pool, reading, queued, connecting, whole, status, ending, request = _fields(_HAPROXY.search(line))
    response_s = int(whole) * _MS
    if connecting == "-1" or server[-1] == ">":  # such as <NOSRV> and <STATS>
        return (
            common_time(time),
            response_s,
            0.0,
            0.0,
            NAN,
            _unless_broken(int(status), ending in "CS"),
            "",
            pool,
            request,
        )
    queued_s = int(queued) * _MS
    sent_s = queued_s + (int(reading) + int(connecting)) * _MS
    code = _unless_broken(int(status), ending != "-")
    return common_time(time), response_s, sent_s, queued_s, response_s - sent_s, code, server, pool, request


def _haproxy_tcp(line: str) -> Entry:
    return common_time(_fields(_HAPROXY_TCP.search(line))[0]), NAN, 0.0, 0.0, NAN, 0, "", "", ""


def _whole(at: float, response_s: float, status: int, backend: str | None, site: str | None, request: str) -> Entry:
    """For a log with one duration."""
    return at, response_s, 0.0, 0.0, response_s, status, "" if backend == "-" else backend or "", site or "", request


def _envoy_status(status: str | int, flags: str | None) -> int:
    return _unless_broken(int(status), not _BROKEN.isdisjoint((flags or "").split(",")))


def _envoy(line: str) -> Entry | None:
    time, request, status, flags, duration, host, backend = _fields(_ENVOY.search(line))
    if request == "- - -":  # a TCP connection, or one that brought no request
        return None
    return _whole(iso_time(time), int(duration) * _MS, _envoy_status(status, flags), backend, host, request)


def _envoy_json(line: str) -> Entry | None:
    record = _record(line)
    if record.get("method", "") in (None, "-") and record["response_code"] in (0, "0", "-", None):  # a TCP connection
        return None
    request = f"{record.get('method')} {record.get('path') or record.get('x-envoy-origin-path')}"
    at, duration_s = iso_time(record["start_time"]), float(record["duration"]) * _MS
    status = _envoy_status(record["response_code"], record.get("response_flags"))
    return _whole(at, duration_s, status, record.get("upstream_host"), record.get("upstream_cluster"), request)


def _aws(match: re.Match[str] | None) -> Entry:
    """A duration is -1 if the backend was not reached, or did not answer. The durations stop at the reply's headers."""
    time, balancer, backend, before, at_backend, after, status, request, group, created = _fields(match)
    sent_s, backend_s = max(float(before), 0.0), max(float(at_backend), 0.0)
    response_s = sent_s + backend_s + max(float(after), 0.0)
    at = iso_time(time)
    if created and (body_s := at - iso_time(created) - response_s) > _MS:  # that time is cut to milliseconds
        response_s, backend_s = response_s + body_s, backend_s + body_s
    code = int(status) if at_backend != "-1" and status not in ("-", "460") else 0
    return at, response_s, sent_s, 0.0, backend_s, code, "" if backend == "-" else backend, group or balancer, request


@lru_cache(256)
def _backend_key(keys: tuple[str, ...]) -> str | None:
    return next(filter(_NAMES_BACKEND.fullmatch, keys), None)


def _in_seconds(duration: Any) -> float:
    """Caddy's `duration_format` is `seconds`, or `string` as in 1m2.5s."""
    if isinstance(duration, str) and duration and not _GO_PART.sub("", duration):
        return sum(float(number) * _GO_UNITS_S[unit] for number, unit in _GO_PART.findall(duration))
    if isinstance(duration, float) or duration == 0:
        return float(duration)
    raise ValueError


def _in_nanoseconds(duration: Any) -> float:
    """Its `duration_format` is `nano` or `ms`. Which of the two can be told only from the whole log."""
    if not isinstance(duration, int):
        raise ValueError
    return duration * _NS


def _caddys_unit(median_s: float) -> tuple[float, str]:
    """No relayed request takes under 100 µs, and few usually take 20 s."""
    if median_s >= 1e5 * _NS:
        return 1.0, "Durations are whole numbers, and were taken for nanoseconds."
    if median_s < 2e4 * _NS:
        return _MS / _NS, "Durations are whole numbers, and were taken for milliseconds."
    raise InputError(
        f"the usual duration in this log is {median_s / _NS:,.0f}, which may be milliseconds or nanoseconds; "
        "set Caddy's duration_format to seconds or string"
    )


def _caddy(line: str, seconds: Callable[[Any], float] = _in_seconds) -> Entry | None:
    record = _record(line)
    if not record.get("logger", "").startswith("http.log.access"):
        _require_message(record)
        return None
    request, duration_s = record["request"], seconds(record["duration"])
    headers = record.get("resp_headers") or {}
    key = _backend_key(tuple(record))
    backend = record[key] if key else headers.get(_backend_key(tuple(headers)), [""])[-1]
    target = f"{request['method']} {request['uri']}"
    return _whole(any_time(record["ts"]), duration_s, record["status"], backend, request.get("host"), target)


def _require_message(record: dict[str, Any]) -> None:
    """As the program writes when it starts, or has trouble."""
    if "level" not in record:
        raise ValueError


def _traefik_status(status: int, request: str, sent_bytes: int) -> int:
    """It logs 0 for a WebSocket, and also for a stream that its client left."""
    return UPGRADED if status == 0 == sent_bytes and request.startswith("GET ") else status


def _traefik(line: str) -> Entry | None:
    record = _record(line)
    start = record.get("StartUTC") or record.get("StartLocal")
    if start is None:
        _require_message(record)
        return None
    response_s = record["Duration"] * _NS
    backend_s = min(record.get("OriginDuration", 0) * _NS or response_s, response_s)
    request = f"{record.get('RequestMethod')} {record.get('RequestPath')}"
    status = _traefik_status(record.get("DownstreamStatus", 200), request, record.get("DownstreamContentSize", 0))
    backend, pool = record.get("ServiceAddr", ""), record.get("ServiceName", "")
    return iso_time(start), response_s, response_s - backend_s, 0.0, backend_s, status, backend, pool, request


def _traefik_common(line: str) -> Entry:
    time, request, status, sent_bytes, router, backend, duration = _fields(_TRAEFIK_COMMON.search(line))
    code = _traefik_status(int(status.replace("-", "0")), request, int(sent_bytes.replace("-", "0")))
    return _whole(common_time(time), int(duration) * _MS, code, backend, router, request)


def _paceline(line: str) -> Entry:
    """`backend_s` is null where the request may have waited at its backend."""
    record = _record(line)
    response_s = record["response_s"]
    backend_s = min(record.get("backend_s") or response_s - (record.get("queue_s") or 0.0), response_s)
    queued_s = response_s - backend_s
    status = _unless_broken(record["status"], bool(record["error"]))
    request = f"{record.get('method')} {record.get('target')}"
    backend = record.get("backend") or ""
    pool = record.get("pool") or ""
    return iso_time(record["time"]), response_s, queued_s, queued_s, backend_s, status, backend, pool, request


_HAPROXY_ADVICE = "Add this to HAProxy's defaults section, with `mode http`:\n  option httplog"
_ENVOY_ADVICE = 'Use Envoy\'s default format, or add this to its json_format:\n  upstream_host: "%UPSTREAM_HOST%"'
_AWS_ADVICE = "Take the log of a balancer that forwards to instances or addresses."
_CADDY_ADVICE = (
    f"Add this inside Caddy's reverse_proxy block:\n  {CADDY_LINE}\n"
    "From Caddy 2.8, this line in the site block does the same without telling clients:\n"
    "  log_append upstream {http.reverse_proxy.upstream.hostport}"
)
_TRAEFIK_ADVICE = "Start Traefik with:\n  --accesslog.format=json --accesslog.fields.defaultmode=keep"
_OWN_ADVICE = "Take a log from while its backends were up."

PACELINE = Format("paceline", _paceline, "time", False, "response_s", _OWN_ADVICE, True)
FORMATS = (
    Format("haproxy", _haproxy, "%tr", False, "%Ta", _HAPROXY_ADVICE, True),
    Format("haproxy", _haproxy_tcp, "%t", False, None, _HAPROXY_ADVICE),
    Format("envoy", _envoy, "%START_TIME%", False, "%DURATION%", _ENVOY_ADVICE),
    Format("envoy", _envoy_json, "start_time", False, "duration", _ENVOY_ADVICE, True),
    Format(
        "aws-alb",
        lambda line: _aws(_APPLICATION.search(line)),
        "time",
        True,
        "target_processing_time",
        _AWS_ADVICE,
        True,
    ),
    Format(
        "aws-elb", lambda line: _aws(_CLASSIC.search(line)), "time", False, "backend_processing_time", _AWS_ADVICE, True
    ),
    Format("caddy", _caddy, "ts", True, "duration", _CADDY_ADVICE),
    Format("caddy", partial(_caddy, seconds=_in_nanoseconds), "ts", True, "duration", _CADDY_ADVICE, unit=_caddys_unit),
    Format("traefik", _traefik, "StartUTC", False, "Duration", _TRAEFIK_ADVICE, True),
    Format("traefik", _traefik_common, "timestamp", False, "duration", _TRAEFIK_ADVICE, True),
    PACELINE,
)
