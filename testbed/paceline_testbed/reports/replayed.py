"""A replay's result: as JSON, as sections for the terminal, and as a report."""

from pathlib import Path
from typing import Any, NamedTuple

from paceline_planner import InputError
from paceline_planner.units import show
from paceline_testbed.replaying.replay import Backend, Change, Forecast, Replay, Times
from paceline_testbed.replaying.verdict import miss, verdict
from paceline_testbed.reports import page
from paceline_testbed.reports.replay_figures import FIGURES

_FORECAST_KEYS = (
    "mean_response_s", "mean_response_range_s", "p99_response_s", "p99_response_range_s", "plan", "replayed",
    "logged_routing", "simulated_logged_mean_s", "simulated_logged_p99_s", "capacity_per_s", "capacity_range_per_s",
    "at_least", "load", "headroom",
)  # fmt: skip
_MOST_ROWS = 24  # of backends or classes, in the terminal


class Section(NamedTuple):
    title: str
    columns: tuple[str, ...]
    rows: list[list[str]]
    remarks: list[str]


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
        "capacity_per_s": curve and curve.capacity_per_s,
        "at_least": curve and not backend.limited,
    }


def _describe_change(change: Change) -> dict[str, Any]:
    about = {"change": change.title, "traffic": change.traffic, "load": change.load}
    return about | _times(change.paceline) | _times(change.logged_rule, "logged_routing_")


def _describe_forecast(replay: Replay, forecast: Forecast) -> dict[str, Any]:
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
        "load": replay.peak_per_s / forecast.capacity_per_s,
        "headroom": forecast.capacity_per_s / replay.peak_per_s - 1,
        "changes": list(map(_describe_change, forecast.changes)),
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
        "logged_mean_s": replay.logged.mean_s,
        "logged_p99_s": replay.logged.p99_s,
        "peak_rate_per_s": replay.peak_per_s,
        **(_describe_forecast(replay, replay.forecast) if replay.forecast else unknown),
        "backends": list(map(_describe_backend, replay.backends)),
        "trace": summary.describe(),
        "notes": summary.lines(),
    }


def _rate(rate_per_s: float) -> str:
    return f"{rate_per_s:,.0f}" if rate_per_s >= 100 else f"{rate_per_s:.3g}"


def _backend_row(backend: Backend) -> list[str]:
    curve = backend.curve
    logged = [
        backend.name + ("" if backend.usual else " (part of the time)"),
        f"{backend.requests:,}",
        show(backend.logged_mean_s),
    ]
    if not curve:
        return [*logged, "–", "–", "–"]
    bound = "" if backend.limited else "≥ "
    return [*logged, show(curve.service_s), f"{bound}{curve.knee}", bound + _rate(curve.capacity_per_s)]


def _headroom(replay: Replay, forecast: Forecast) -> list[str]:
    low, high = forecast.capacity_range_per_s
    spread = f"{_rate(low)} or more" if high is None else f"{_rate(low)} to {_rate(high)}"
    headroom = forecast.capacity_per_s / replay.peak_per_s - 1
    room = f"headroom for {headroom:.0%} more" if headroom > 0 else "no headroom that the log shows"
    remarks = [
        f"Capacity: {_rate(forecast.capacity_per_s)} requests a second ({spread}). "
        f"The peak was {_rate(replay.peak_per_s)}, which leaves {room}."
    ]
    if high is None:
        remarks.append("≥ marks backends whose limit the log does not show. They get only what they were seen to do.")
    return remarks


def _response_times(replay: Replay, forecast: Forecast | None) -> Section:
    rows = [["Logged", *map(show, replay.logged)]]
    remarks = [f"{replay.failed:,} requests failed. They count as traffic, and not in the times."] * bool(replay.failed)
    if forecast:
        ranges = zip(forecast.paceline, forecast.low, forecast.high, strict=True)
        rows.append(["Logged routing, simulated", *map(show, forecast.check)])
        rows.append(["Paceline", *(f"{show(middle)} ({show(low)} to {show(high)})" for middle, low, high in ranges)])
        remarks.append(
            f"Check: the logged routing looks like {forecast.rule}. "
            f"Simulating that misses the logged mean by {miss(replay, forecast):.1%}."
        )
        if forecast.replayed < replay.log.summary.rows:
            remarks.append(f"{forecast.replayed:,} requests from across the log were replayed.")
    return Section("Response times", ("Routing", "Mean", "p99"), rows, remarks)


def _change_row(change: Change) -> list[str]:
    times = [*(change.logged_rule or ()), *(change.paceline or ())]
    return [change.title, f"{change.load:.2f}", *(list(map(show, times)) or ["over capacity", "–"] * 2)]


def sections(replay: Replay) -> list[Section]:
    forecast = replay.forecast
    when = "" if sum(b.requests for b in replay.backends) == replay.log.summary.rows else ", in the busiest stretch"
    columns = ("Backend", "Requests", "Logged mean", "Alone", "At once", "Capacity/s")
    fleet = Section(
        f"The fleet{when}",
        columns,
        list(map(_backend_row, replay.backends)),
        _headroom(replay, forecast) if forecast else [],
    )
    found = [fleet, _response_times(replay, forecast)]
    if forecast and len(forecast.classes) > 1:
        rows = [[name, f"{count:,}", f"{cost:.2f}"] for name, count, cost in forecast.classes]
        found.insert(1, Section("Request classes", ("Class", "Requests", "Cost"), rows, []))
    if forecast:
        changed = ("Change", "Load", "Logged routing, mean", "p99", "Paceline, mean", "p99")
        found.append(Section(f"What if{when}", changed, list(map(_change_row, forecast.changes)), []))
    return found


def shortened(section: Section) -> Section:
    if len(section.rows) <= _MOST_ROWS:
        return section
    more = f"The report has {len(section.rows) - _MOST_ROWS:,} more rows."
    return section._replace(rows=section.rows[:_MOST_ROWS], remarks=[more, *section.remarks])


def write(replay: Replay, folder: Path) -> Path:
    forecast = replay.forecast
    tables = [
        page.section(each.title, page.table(each.columns, each.rows), *map(page.paragraph, each.remarks))
        for each in sections(replay)
    ]
    text = page.whole(
        f"Replay of a log from {replay.log.summary.format}",
        page.section("What would Paceline do?", page.paragraph(verdict(replay).text)),
        page.figures((about, draw(replay, forecast)) for about, draw in FIGURES.items() if forecast),
        *tables,
        page.section("How the log was read", *(page.paragraph(line, soft=True) for line in replay.log.summary.lines())),
    )
    path = folder / "report.html"
    try:
        path.write_text(text, "utf-8", "replace")
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    return path
