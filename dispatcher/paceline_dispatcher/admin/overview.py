"""The part of `/status` that says whether users are being served, and what is wrong."""

from collections.abc import Sequence
from time import time
from typing import Any

from paceline_dispatcher.overview.board import Point
from paceline_dispatcher.overview.incidents import Incidents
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
            "request_class": kind,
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


def _unix(at: float, now: float) -> float:
    return round(time() - (now - at), 1)


def history(journals: Sequence[tuple[Incidents, str | None]], now: float) -> dict[str, Any]:
    """The problems, incidents and events of these journals, each of which comes with the name of its pool, if any."""
    incidents = [(incident, pool) for journal, pool in journals for incident in journal.all()]
    standing = sorted((each for each in incidents if each[0].ended_at is None), key=lambda each: each[0].latest.rank)
    events = [(event, pool) for journal, pool in journals for event in journal.events()]
    return {
        "problems": [
            {
                "kind": incident.latest.kind,
                "pool": pool,
                "emergency": incident.latest.emergency,
                "rank": incident.latest.rank,
                "summary": incident.latest.summary,
                "detail": incident.latest.detail,
                "paths": list(incident.latest.paths),
                "since": _unix(incident.began_at, now),
            }
            for incident, pool in standing
        ],
        "incidents": [
            {
                "kind": incident.worst.kind,
                "pool": pool,
                "emergency": incident.worst.emergency,
                "summary": incident.worst.summary,
                "started": _unix(incident.began_at, now),
                "ended": None if incident.ended_at is None else _unix(incident.ended_at, now),
                "peak": incident.worst.size,
                "peak_text": incident.worst.measure or None,
                "paths": list(incident.paths),
            }
            for incident, pool in sorted(incidents, key=lambda each: -each[0].began_at)
        ],
        "events": [
            {"at": _unix(at, now), "pool": pool, "text": text, "bad": bad}
            for (at, text, bad), pool in sorted(events, key=lambda each: -each[0].at)
        ],
    }


def overview(live: LivePlanner, recent: Span, pool: str | None) -> dict[str, Any]:
    board, now = live.board, live.router.clock()
    return {
        "now": _unix(now, now),
        "started": _unix(board.started_at, now),
        **history([(board.incidents, pool)], now),
        "recent": _recent(live, recent, now),
        "errors": board.results.errors,
        "waiting_at_backends": sum(map(queued_at, live.router.backends)),
        "trend": _trend(list(board.trend), now),
    }
