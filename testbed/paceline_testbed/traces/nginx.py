"""nginx's logs, from a `log_format` that the user gives or that is worked out from a line."""

import re
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from operator import itemgetter
from typing import Any

from pydantic_core import from_json

from paceline_planner import InputError
from paceline_testbed.traces.entries import NAN, Entry, Format, any_time, record_of

COMBINED = (
    '$remote_addr - $remote_user [$time_local] "$request" $status $body_bytes_sent "$http_referer" "$http_user_agent"'
)
ADVISED = f'{COMBINED} msec=$msec rt=$request_time ua="$upstream_addr" urt="$upstream_response_time"'
ADVISED += " pool=$proxy_host"
_INGRESS_START = f"{COMBINED} $request_length $request_time [$proxy_upstream_name]"
_INGRESS_END = "$upstream_addr $upstream_response_length $upstream_response_time $upstream_status $req_id"
_INGRESS = (
    f"{_INGRESS_START} [$proxy_alternative_upstream_name] {_INGRESS_END}",
    f"{_INGRESS_START} {_INGRESS_END}",  # that of older releases
)
_ADVICE = (
    f"Add this to nginx's http block, and name it in access_log, as in `access_log /var/log/nginx/access.log timed;`:\n"
    f"  log_format timed '{ADVISED}';\n"
    "If the log has these fields already, give your own log_format string with --log-format."
)
_INGRESS_ADVICE = f"Add this to the controller's ConfigMap:\n  log-format-upstream: '{_INGRESS[0]} $msec'"
_LONGEST = 4000  # characters of a format
_MOST_LOOSE = 2  # unquoted variables that may hold spaces. Each multiplies the ways to split a line

# The variables that can play each part, best first.
_ROLES = (
    ("msec", "time_iso8601", "time_local"),
    ("request_time",),
    ("upstream_response_time",),
    ("upstream_addr",),
    ("status", "upstream_status"),
    ("proxy_upstream_name", "proxy_host", "host", "server_name", "http_host"),
    ("request_method",),
    ("request", "request_uri", "uri"),
)
_ALIASES = {
    "time_local": ("time", "timestamp", "@timestamp", "ts"),
    "request_time": ("rt", "duration", "req_time", "response_time"),
    "upstream_response_time": ("urt", "ut", "upstream_time", "upstream_duration"),
    "upstream_addr": ("upstream", "upstream_address", "backend"),
    "request_method": ("method",),
    "uri": ("path", "url"),
}
_BY_KEY = {name: name for role in _ROLES for name in role}
_BY_KEY |= {key: name for name, keys in _ALIASES.items() for key in keys}


def _listed(item: str) -> str:
    """One for each try: commas part the servers of a group, and colons the groups."""
    return f"{item}(?:(?:, | : ){item})*"


_SHAPES = {
    "msec": r"\d+\.\d+",
    "time_iso8601": r"\d{4}-\d\d-\d\dT[\d:]{8}(?:[-+][\d:]{5}|Z)",
    "time_local": r"\d\d/\w{3}/[\d:]{13} [-+]\d{4}",
    "request_time": r"\d+\.\d+",
    "status": r"\d{3}",
}
_LOOSE = ("request", "http_user_agent")
_VARIABLE = re.compile(r"\$\{?(\w+)\}?")
_TOKEN = re.compile(r'(?: +|^)(?:([\w@-]+)[=:])?(?:"([^"]*)"|\[([^]]*)\]|(' + _listed("[^ ,]+") + "))")
_ADDRESS = re.compile(r"(?:[\w.-]+|\[[\w:.]+\]):\d+|unix:/\S+")
_SECONDS = re.compile(r"\d{1,5}\.\d{3}")
_SINCE_1970 = re.compile(r"\d{10}\.\d{3}")
_OWN_KEY = re.compile(r'"(upstream.(addr|response.time)|time.local|time.iso8601)" *:', re.I)
_BETWEEN_TRIES = re.compile(", | : ")


def _entry(fields: Sequence[Any]) -> Entry:
    """`fields` go by `_ROLES`, and are "" where the log has none."""
    time, whole, tries, backend, status, site, method, request = fields
    sent_s = 0.0
    if " " in backend:
        backend = backend.rpartition(" ")[2]
        *earlier, tries = _BETWEEN_TRIES.split(tries)
        sent_s = sum(float(each) for each in earlier if each != "-")
    backend_s = NAN if tries in ("", "-") else float(tries)
    response_s = float(whole) if whole else sent_s + backend_s
    if backend_s != backend_s:
        backend_s = response_s - sent_s
    if ":" not in backend:  # with no server alive, it logs the name of the group
        backend = ""
    code = 200 if not status else 0 if status[-1] == "-" else int(status[-3:])
    if method and " " not in request:
        request = f"{method} {request}"
    at = float(time) if time[10:11] == "." else any_time(time)  # $msec, the quick way
    return at, response_s, sent_s, 0.0, backend_s, code, backend, site, request


def _chosen(variables: Sequence[str]) -> list[str | None]:
    return [next((name for name in role if name in variables), None) for role in _ROLES]


def _format(chosen: Sequence[str | None], parse: Callable[[str], Entry]) -> Format:
    ingress = "proxy_upstream_name" in chosen
    duration = chosen[2] or chosen[1]
    name, advice = ("ingress-nginx", _INGRESS_ADVICE) if ingress else ("nginx", _ADVICE)
    return Format(
        name, parse, f"${chosen[0]}", True, duration and f"${duration}", advice, ingress or "proxy_host" in chosen
    )


def _shape(variable: str, following: str) -> str:
    """A pattern for a variable's value, which ends where the text after it begins."""
    if variable in _SHAPES:
        return _SHAPES[variable]
    stop = re.escape(following[:1] or " ")
    if stop == '"':
        return r'[^"]*+(?:(?<=\\)"[^"]*+)*'  # escape=json leaves quotes in
    if variable in _LOOSE and stop == r"\ ":
        return ".*?"
    if variable == "upstream_addr" or variable.startswith("upstream_") or variable.endswith("forwarded_for"):
        return _listed("[^ ,]*" if stop in (":", r"\ ") else f"[^ ,{stop}]*")
    return f"[^{stop}]*+"


@lru_cache(256)
def _compiled(template: str, open_ended: bool = False) -> tuple[re.Pattern[str], list[str | None]]:
    """Each chosen variable is a group of its name. The group `none` is always empty."""
    texts, variables = (parts := _VARIABLE.split(template))[::2], parts[1::2]
    chosen = _chosen(variables)
    pattern = r"(?<!\S)(?P<none>)" + re.escape(texts[0])
    for index, (variable, following) in enumerate(zip(variables, texts[1:], strict=True)):
        first = variable in chosen and variables.index(variable) == index
        pattern += f"(?P<{variable}>" if first else "(?:"
        pattern += _shape(variable, following) + ")" + re.escape(following)
    if pattern.count(".*?") > _MOST_LOOSE:
        raise InputError(f"--log-format: at most {_MOST_LOOSE} variables that hold spaces can stand without quotes")
    return re.compile(pattern + ("" if open_ended else r"\s*$")), chosen


@lru_cache(256)
def _of_template(template: str) -> Format:
    pattern, chosen = _compiled(template)
    search = pattern.search
    groups = [pattern.groupindex[name or "none"] for name in chosen]

    def parse(line: str) -> Entry:
        if match := search(line):
            return _entry(match.group(*groups))
        raise ValueError

    return _format(chosen, parse)


def given(text: str) -> Format:
    """From the string alone, or from the whole directive with its quoted parts."""
    if len(text) > _LONGEST:
        raise InputError(f"--log-format is longer than the limit of {_LONGEST:,} characters")
    text = text.strip()
    quoted = r"""'((?:[^'\\]|\\.)*)'|"((?:[^"\\]|\\.)*)\""""
    if text.startswith(("log_format ", "'")) and (parts := re.findall(quoted, text)):
        text = "".join(single or double for single, double in parts)
    text = re.sub(r"""\\(["'])""", r"\1", text).replace(r"\t", "\t").strip()
    if not _chosen(_VARIABLE.findall(text))[0]:
        raise InputError("--log-format has no time; it needs $msec, $time_iso8601 or $time_local")
    return _of_template(text)


def _bare_durations(fields: Sequence[tuple[str, str]]) -> dict[int, str]:
    """The variables of those without keys, by place. A much shorter one is a part, such as the time to connect."""
    bare = {place: float(value) for place, (key, value) in enumerate(fields) if not key and _SECONDS.fullmatch(value)}
    whole = [place for place, seconds in bare.items() if 2 * seconds >= max(bare.values())]
    return {whole[-1]: "upstream_response_time", whole[0]: "request_time"} if whole else {}


def _with_tail(head: str, tail: str) -> str:
    """Fields after a known start are told by their keys, or else by how their values look."""
    tokens = list(_TOKEN.finditer(tail))
    fields = [((each[1] or "").lower(), _BETWEEN_TRIES.split(each[each.lastindex or 0])[-1]) for each in tokens]
    durations = _bare_durations(fields)
    template = head
    end = 0
    for place, (token, (key, value)) in enumerate(zip(tokens, fields, strict=True)):
        assert token.lastindex
        name = durations.get(place)
        if _SINCE_1970.fullmatch(value):
            name = "msec"
        elif key in ("pool", "proxy_host"):
            name = "proxy_host"
        elif _ADDRESS.fullmatch(value) and not key.startswith(("x", "client", "remote", "h", "s")):
            name = "upstream_addr"
        elif key and _SECONDS.fullmatch(value):
            name = _BY_KEY.get(key)
        if name is None or name in _VARIABLE.findall(template):
            name = "upstream_other"
        template += tail[end : token.start(token.lastindex)] + f"${{{name}}}"
        end = token.end(token.lastindex)
    return template + tail[end:].rstrip()


@lru_cache(64)
def _of_keys(keys: tuple[str, ...]) -> Format:
    by_name = {_BY_KEY.get(key.lower().replace("-", "_"), ""): key for key in reversed(keys)}
    chosen = _chosen(list(by_name))
    pick = itemgetter(*(by_name[name] if name else "" for name in chosen))

    def parse(line: str) -> Entry:
        record = from_json(record_of(line))
        record[""] = ""
        return _entry([str(value) for value in pick(record)])

    return _format(chosen, parse)._replace(time_field=by_name.get(chosen[0] or "", ""))


def guesses(line: str) -> Iterator[Format]:
    """Formats that may have written this line."""
    if len(line) > _LONGEST:
        return
    if _OWN_KEY.search(line) and line.rstrip().endswith("}"):
        yield _of_keys(tuple(re.findall(r'"([\w@-]+)" *:', line)))
    for head in (*_INGRESS, COMBINED):
        if match := _compiled(head, open_ended=True)[0].search(line):
            yield _of_template(_with_tail(head, line[match.end() :]))
            return
