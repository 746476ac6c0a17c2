"""A run's results as CSV files with one observation in each row, for R, pandas or a spreadsheet."""

import csv
from collections.abc import Iterable, Sequence
from pathlib import Path

from paceline_testbed.results.points import Point, contests
from paceline_testbed.running.folder import as_text

_KEY = ("contender", "load", "start_s", "source")
_TIMES = ("mean_response_s", "interval_s", "p50_response_s", "p99_response_s")
_STANDING = ("winner", "behind_s", "behind_interval_s")

Row = tuple[Point, Sequence[object]]


def _cell(value: object) -> object:
    if isinstance(value, bool):
        return str(value).lower()
    return f"{value:.8g}" if isinstance(value, float) else as_text(value)


def _write(path: Path, columns: Sequence[str], rows: Iterable[Row]) -> None:
    with path.open("w", encoding="utf-8", errors="replace", newline="") as file:
        table = csv.writer(file)
        table.writerow((*_KEY, *columns))
        table.writerows(map(_cell, (*(getattr(point, key) for key in _KEY), *cells)) for point, cells in rows)


def _results(points: Sequence[Point]) -> Iterable[Row]:
    contest_of = {id(point): contest for contest in contests(points) for point in contest.points}
    for point in points:
        found, contest = point.found, contest_of.get(id(point))
        gap = contest and contest.gaps.get(point.contender)
        times_s = found.mean_s, found.intervals_s.get("mean"), found.p50_s, found.p99_s
        standing = contest and point.contender in contest.winners, gap and gap.behind_s, gap and gap.interval_s
        yield point, (found.stable, point.served_share, *times_s, *standing)


def write(folder: Path, points: Sequence[Point]) -> None:
    _write(folder / "results.csv", ("stable", "served_share", *_TIMES, *_STANDING), _results(points))
    classes = ((point, each) for point in points for each in point.found.utilisation.items())
    _write(folder / "classes.csv", ("class", "utilisation"), classes)
    lengths = (
        (point, (name, requests, share))
        for point in points
        for name, shares in point.found.queue_lengths.items()
        for requests, share in enumerate(shares)
    )
    _write(folder / "queues.csv", ("class", "requests", "share"), lengths)
