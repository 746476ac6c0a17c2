"""The part of `/status` that says whether users are being served, and what is wrong."""

from time import time
from typing import Any

from paceline_dispatcher.overview.board import Point
from paceline_dispatcher.overview.problems import queued_at
from paceline_dispatcher.overview.results import Span
from paceline_dispatcher.planning.live import LivePlanner

_SOURCES = 10


def _recent(live: LivePlanner, span: Span, now: float) -> dict[str, Any]:
    window_s = now - max(span.began_at, live.board.started_at)
    times = live.measurements.recent(now, window_s)
    sources = [
        {
            "errors": count,
            "cause": cause,
            "request_class": kind.name,
            "address": backend and backend.endpoint.address,
            "name": backend and backend.settings.name,
        }
        for (cause, kind, backend), count in span.sources.most_common(_SOURCES)
    ]
    return {
        "window_s": window_s,
        "requests": span.requests,
        "served": span.served,
        "errors": span.errors,
        "declined": span.declined,
        "clients_left": span.clients_left,
        "mean_s": times.mean_s,
        "p99_s": times.p99_s,
        "error_sources": sources,
    }


def _trend(points: list[Point], now: float) -> dict[str, list[float | None]]:
    figures = {name: [getattr(point, name) for point in points] for name in Point._fields[1:]}
    return {"ago_s": [round(now - point.at, 1) for point in points], **figures}


def overview(live: LivePlanner) -> dict[str, Any]:
    board, now, unix_now = live.board, live.router.clock(), time()
    span = board.review()

    def unix(at: float) -> float:
        return round(unix_now - (now - at), 1)

    problems = [
        {"kind": p.key[0], "emergency": p.emergency, "summary": p.summary, "detail": p.detail, "since": unix(since)}
        for p, since in sorted(board.problems.values(), key=lambda each: not each[0].emergency)
    ]
    return {
        "now": unix(now),
        "started": unix(board.started_at),
        "problems": problems,
        "recent": _recent(live, span, now),
        "errors": board.results.errors,
        "waiting_at_backends": sum(map(queued_at, live.router.backends)),
        "events": [{"at": unix(at), "text": text, "bad": bad} for at, text, bad in reversed(board.events)],
        "trend": _trend(list(board.trend), now),
    }
