"""A replay's result: as JSON, as sections for the terminal, and as a report."""

from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

from paceline_planner import InputError
from paceline_planner.errors import counted
from paceline_planner.units import show, show_share
from paceline_testbed.replaying.replay import Backend, Change, Forecast, Replay, Times
from paceline_testbed.replaying.verdict import NOTABLE, doubt, headroom, miss, overloaded, show_rate, verdict
from paceline_testbed.reports import page
from paceline_testbed.reports.replay_figures import FIGURES
from paceline_testbed.traces.summary import show_span

_FORECAST_KEYS = (
    "mean_response_s", "mean_response_range_s", "p99_response_s", "p99_response_range_s", "plan", "replayed",
    "logged_routing", "simulated_logged_mean_s", "simulated_logged_p99_s", "capacity_per_s", "capacity_range_per_s",
    "at_least", "load", "headroom", "overloaded",
)  # fmt: skip
_MOST_ROWS = 24  # of backends or classes, in the terminal
_MOST_FILES = 3
_LAST_DATE = 1e11  # in seconds since 1970
_ASSUMED = (
    "A range holds nine times in ten. It covers the other fleets that would have written a log like this one, and is "
    "wider the more the simulation of the logged routing misses.",
    "The log has every request that these backends got. With several balancers, give all their logs.",
    "Backends do not slow each other. If they all wait for one database, routing gains less than is shown.",
    "Paceline has finished learning, and its own hop costs what the present balancer's does.",
    "Requests arrive as logged, and no client hangs up.",
)


class Section(NamedTuple):
    title: str
    columns: tuple[str, ...]
    rows: list[list[str]]
    remarks: list[str]


def _relied_on(replay: Replay) -> Forecast | None:
    return None if replay.forecast and doubt(replay, replay.forecast) else replay.forecast


def _times(times: Times | None, prefix: str = "") -> dict[str, float | None]:
    mean_s, p99_s = times or (None, None)
    return {f"{prefix}mean_response_s": mean_s, f"{prefix}p99_response_s": p99_s}


def _describe_backend(backend: Backend) -> dict[str, Any]:
    curve = backend.curve
    return {
        "name": backend.name,
        "requests": backend.requests,
        "logged_mean_s": backend.logged_mean_s,
        "in_fleet": backend.usual,
        "service_s": curve and curve.service_s,
        "concurrency": curve and curve.knee,
        "drag": curve and curve.drag,
        "capacity_per_s": backend.capacity_per_s,
        "at_least": curve and not backend.limited,
    }


def _describe_change(change: Change, sure: bool) -> dict[str, Any]:
    about = {"change": change.title, "traffic": change.traffic, "load": change.load if sure else None}
    change = change if sure else change._replace(paceline=None, logged_rule=None)
    return about | _times(change.paceline) | _times(change.logged_rule, "logged_routing_")


def _describe_forecast(replay: Replay, forecast: Forecast) -> dict[str, Any]:
    sure = _relied_on(replay) is not None
    room = forecast.capacity_per_s / replay.peak.per_s - 1
    is_over = overloaded(replay, forecast)
    room_known = sure and (room > 0 or is_over or forecast.capacity_range_per_s[1] is not None)
    return {
        **_times(forecast.paceline),
        "mean_response_range_s": [forecast.low.mean_s, forecast.high.mean_s],
        "p99_response_range_s": [forecast.low.p99_s, forecast.high.p99_s],
        "plan": forecast.plan,
        "replayed": forecast.replayed,
        "logged_routing": forecast.rule,
        "simulated_logged_mean_s": forecast.check.mean_s,
        "simulated_logged_p99_s": forecast.check.p99_s,
        "capacity_per_s": forecast.capacity_per_s,
        "capacity_range_per_s": forecast.capacity_range_per_s,
        "at_least": forecast.capacity_range_per_s[1] is None,
        "load": replay.peak.per_s / forecast.capacity_per_s if room_known else None,
        "headroom": room if room_known else None,
        "overloaded": is_over,
        "changes": [_describe_change(change, sure) for change in forecast.changes],
        "request_classes": [{"name": name, "requests": count, "cost": cost} for name, count, cost in forecast.classes],
    }


def describe(replay: Replay) -> dict[str, Any]:
    summary, said = replay.log.summary, verdict(replay)
    unknown: dict[str, Any] = dict.fromkeys(_FORECAST_KEYS) | {"changes": [], "request_classes": []}
    return {
        "verdict": said.kind,
        "message": said.text,
        "requests": summary.rows,
        "failed": replay.failed,
        "refused": replay.refused,
        "failed_share": replay.failed_share,
        "logged_mean_s": replay.logged.mean_s,
        "logged_p99_s": replay.logged.p99_s,
        "peak_rate_per_s": replay.peak.per_s,
        "peak_window_s": replay.peak.window_s,
        **(_describe_forecast(replay, replay.forecast) if replay.forecast else unknown),
        "backends": list(map(_describe_backend, replay.backends)),
        "trace": summary.describe(),
        "notes": summary.lines(),
    }


def _backend_row(backend: Backend) -> list[str]:
    curve = backend.curve
    logged = [
        backend.name + ("" if backend.usual else " (part of the time)"),
        f"{backend.requests:,}",
        show(backend.logged_mean_s),
    ]
    if not (curve and backend.capacity_per_s):
        return [*logged, "–", "–", "–"]
    bound = "" if backend.limited else "≥ "
    return [*logged, show(curve.service_s), f"{bound}{curve.knee}", bound + show_rate(backend.capacity_per_s)]


def _about_fleet(replay: Replay, forecast: Forecast) -> list[str]:
    room, sentence = headroom(replay)
    remarks = [f"{sentence} Headroom: {room}."]
    if forecast.capacity_range_per_s[1] is None:
        remarks.append("≥ marks backends whose limit the log does not show. They get only what they were seen to do.")
    return remarks


def _response_times(replay: Replay, forecast: Forecast | None) -> Section:
    rows = [["Logged", *map(show, replay.logged)]]
    failed, served = replay.failed + replay.refused, show_share(1 - replay.failed_share)
    remarks = [f"The times are of the {served} that were served; {counted(failed, 'request')} failed."] * bool(failed)
    if forecast:
        ranges = zip(forecast.paceline, forecast.low, forecast.high, strict=True)
        rows.append(["Logged routing, simulated", *map(show, forecast.check)])
        if _relied_on(replay):
            rows.append(["Paceline", *(f"{show(at)} ({show(low)} to {show(high)})" for at, low, high in ranges)])
        remarks.append(
            f"Check: the logged routing looks like {forecast.rule}. "
            f"Simulating that misses the logged mean by {miss(replay, forecast):.1%}."
        )
        if forecast.replayed < replay.log.summary.rows:
            remarks.append(f"{forecast.replayed:,} requests from across the log were replayed.")
    return Section("Response times", ("Routing", "Mean", "p99"), rows, remarks)


def _change_row(change: Change, forecast: Forecast) -> list[str]:
    """Where the capacity is a lower bound, the load is an upper one."""
    high = forecast.capacity_range_per_s[1]
    over = high is not None and change.load * forecast.capacity_per_s >= high
    times = [*(change.paceline or ()), *(change.logged_rule or ())]
    shown = list(map(show, times)) or ["over capacity" if over else "not known", "–"] * 2
    return [change.title, f"{'≤ ' * (high is None)}{change.load:.2f}", *shown]


def _what_if(forecast: Forecast, when: str) -> Section:
    columns = ("Change", "Load at the peak", "Paceline, mean", "p99", "Logged routing, mean", "p99")
    rows = [_change_row(change, forecast) for change in forecast.changes]
    full = "Over capacity, Paceline holds the excess and keeps serving at capacity. The rest wait, or give up."
    return Section(f"What if{when}", columns, rows, [full] * any("over capacity" in row for row in rows))


def sections(replay: Replay) -> list[Section]:
    forecast = replay.forecast
    when = "" if sum(b.requests for b in replay.backends) == replay.log.summary.rows else ", in the busiest stretch"
    columns = ("Backend", "Requests", "Logged mean", "Alone", "At once", "Capacity/s")
    fleet = Section(
        f"The fleet{when}",
        columns,
        list(map(_backend_row, replay.backends)),
        _about_fleet(replay, forecast) if forecast else [],
    )
    found = [fleet, _response_times(replay, forecast)]
    if forecast and len(forecast.classes) > 1:
        rows = [[name, f"{count:,}", f"{cost:.2f}"] for name, count, cost in forecast.classes]
        found.insert(1, Section("Request classes", ("Class", "Requests", "Cost"), rows, []))
    if forecast and _relied_on(replay):
        found.append(_what_if(forecast, when))
    return found


def shortened(section: Section) -> Section:
    if len(section.rows) <= _MOST_ROWS:
        return section
    more = f"The report has {counted(len(section.rows) - _MOST_ROWS, 'more row')}."
    return section._replace(rows=section.rows[:_MOST_ROWS], remarks=[more, *section.remarks])


def _first_screen(replay: Replay) -> str:
    forecast, said, logged_s = _relied_on(replay), verdict(replay), replay.logged.mean_s
    tiles = {}
    if replay.failed_share >= NOTABLE:
        tiles["Failed"] = show_share(replay.failed_share), "Of the logged requests. All times here are of the rest."
    tiles["Gain"] = ("none" if said.kind == "no_gain" else "not known"), f"The logged mean is {show(logged_s)}."
    tiles["Doubt"] = "not known", "The log does not allow a range for Paceline's mean."
    if forecast:
        low_s, mean_s, high_s = (times.mean_s for times in (forecast.low, forecast.paceline, forecast.high))
        between = f"Paceline's mean would be between {show(low_s)} and {show(high_s)}, nine times in ten."
        tiles["Doubt"] = f"±{(high_s - low_s) / 2 / mean_s:.0%}", between
        if said.kind == "gain":
            tiles["Gain"] = f"{1 - mean_s / logged_s:.0%}", "The mean response time would be this much lower."
    tiles["Headroom"] = headroom(replay)
    return page.paragraph(_source(replay), soft=True) + page.paragraph(said.text) + page.tiles(tiles)


def _source(replay: Replay) -> str:
    log = replay.log
    more = f" and {counted(len(log.files) - _MOST_FILES, 'more file')}" * (len(log.files) > _MOST_FILES)
    zone = "by the log's clock" if log.format.name == "haproxy" else "UTC"
    dated = 0 < log.began_at < _LAST_DATE
    began = f" from {datetime.fromtimestamp(log.began_at, UTC):%Y-%m-%d %H:%M:%S} {zone}" if dated else ""
    files = ", ".join(log.files[:_MOST_FILES])
    return f"{files}{more}: {counted(log.summary.rows, 'request')} in {show_span(log.summary.span_s)}{began}."


def write(replay: Replay, folder: Path) -> Path:
    forecast = _relied_on(replay)
    tables = [
        page.section(each.title, page.table(each.columns, each.rows), *map(page.paragraph, each.remarks))
        for each in sections(replay)
    ]
    text = page.whole(
        f"Replay of a log from {replay.log.summary.format}",
        _first_screen(replay),
        page.figures((about, draw(replay, forecast)) for about, draw in FIGURES.items() if forecast),
        *tables,
        page.section("What this assumes", *map(page.paragraph, _ASSUMED)),
        page.section("How the log was read", *(page.paragraph(line, soft=True) for line in replay.log.summary.lines())),
    )
    path = folder / "report.html"
    try:
        path.write_text(text, "utf-8", "replace")
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    return path
