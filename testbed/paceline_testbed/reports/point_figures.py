"""Figures that set theory, simulation and measurement side by side. Each is None when it has nothing to show."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from paceline_planner.units import show_share
from paceline_testbed.reports.charts import COLOURS, panels, time_unit
from paceline_testbed.results.points import MEASURED, SIMULATED, THEORY, Point

_LINES: dict[str, Literal["--", "-", "none"]] = {THEORY: "--", SIMULATED: "-", MEASURED: "none"}
_MARKERS = "os^Dv<>ph"  # so that contenders differ in print without colour too
_LOG_BEYOND = 20  # the ratio of the longest time to the shortest
_SHOWN = 0.995  # of the time, by the queue lengths on an axis
_MOST_PANELS = 8


def _unique(values: Sequence[str]) -> list[str]:
    return list(dict.fromkeys(values))


def _series(axes: Axes, points: list[Point], index: int, factor: float, joined: bool) -> None:
    """One contender by one method. An unstable point is a cross at the top."""
    source, colour, marker = points[0].source, COLOURS[index % len(COLOURS)], _MARKERS[index % len(_MARKERS)]
    loads = np.array([point.load for point in points], np.float64)
    stable = np.array([point.found.stable for point in points])
    means = np.where(stable, np.array([point.found.mean_s for point in points], np.float64), np.nan) * factor
    errors = np.array([point.found.intervals_s.get("mean", 0.0) for point in points]) * factor
    axes.errorbar(
        loads,
        means,
        None if source == THEORY else errors,
        color=colour,
        linestyle="-" if joined else _LINES[source],
        linewidth=1.2,
        marker="_" if source == THEORY else marker,
        markersize=7 if source == THEORY else 5,
        markerfacecolor=colour if source == MEASURED else "white",
        capsize=2,
    )
    if source != THEORY:
        heights = np.full(np.sum(~stable), 1 - 0.04 * index)
        axes.plot(loads[~stable], heights, "x", color=colour, transform=axes.get_xaxis_transform(), clip_on=False)


def _legend(axes: Axes, points: Sequence[Point], names: list[str], sources: list[str]) -> None:
    entries = []
    if lost_some := any(point.served_share < 1 for point in points):
        axes.set_title("Times of served requests only")
    for index, name in enumerate(names):
        least = min((point.served_share for point in points if point.contender == name), default=1.0)
        label = f"{name} (at least {show_share(least)} served)" if lost_some else name
        colour, marker = COLOURS[index % len(COLOURS)], _MARKERS[index % len(_MARKERS)]
        entries.append(Line2D([], [], color=colour, marker=marker, markersize=5, label=label))
    for source in sources:
        marker, face = "" if source == THEORY else "o", "black" if source == MEASURED else "white"
        entries.append(Line2D([], [], color="black", linestyle=_LINES[source], marker=marker, mfc=face, label=source))
    if any(not point.found.stable and point.source != THEORY for point in points):
        entries.append(Line2D([], [], color="black", linestyle="none", marker="x", label="unstable"))
    axes.legend(entries, [str(entry.get_label()) for entry in entries], loc="upper left", bbox_to_anchor=(1, 1))


def against_load(all_points: Sequence[Point]) -> Figure | None:
    points = sorted((point for point in all_points if point.load), key=lambda point: point.load or 0.0)
    times_s = [point.found.mean_s for point in points if point.found.stable and point.found.mean_s]
    if not points:
        return None
    figure, (axes,) = panels(width=6.6, height=3.6)
    factor, unit = time_unit(min(times_s, default=1.0))
    names = _unique([point.contender for point in all_points])
    sources = [source for source in _LINES if any(point.source == source for point in points)]
    for index, name in enumerate(names):
        own = [point for point in points if point.contender == name]
        for source in sources:
            if series := [point for point in own if point.source == source]:
                _series(axes, series, index, factor, joined=source == MEASURED and len(series) == len(own))
    if times_s and max(times_s) > _LOG_BEYOND * min(times_s):
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter("{x:g}")
    else:
        axes.set_ylim(0, None)
    axes.set(xlabel="load", ylabel=f"mean response time ({unit})", xlim=(0, max(1.0, 1.03 * (points[-1].load or 0))))
    _legend(axes, points, names, sources)
    return figure


def queue_lengths(all_points: Sequence[Point]) -> Figure | None:
    """For one contender at one load. The most direct evidence is drawn as bars."""
    points = [point for point in reversed(all_points) if point.found.queue_lengths]
    if not points:
        return None
    names = list(points[0].found.queue_lengths)[:_MOST_PANELS]
    figure, all_axes = panels(1, len(names), width=max(6.6 / len(names), 1.8), height=3.0)
    for axes, name in zip(all_axes, names, strict=True):
        lengths = {point.source: point.found.queue_lengths.get(name, []) for point in points}
        shown = int(np.searchsorted(np.cumsum(lengths[points[0].source]), _SHOWN)) + 2
        for index, (source, shares) in enumerate(lengths.items()):
            if index:
                marker = "x" if source == THEORY else "o"
                axes.plot(shares[:shown], marker, color=COLOURS[index], markerfacecolor="white", label=source)
            else:
                axes.bar(range(len(shares[:shown])), shares[:shown], color="#a9c6ec", label=source)
        axes.set(title=name, xlabel="requests at a backend", ylim=(0, 1.05))
        axes.locator_params("x", integer=True, min_n_ticks=1)
    all_axes[0].set(ylabel="share of time")
    all_axes[-1].legend()
    load = f" at load {points[0].load:.3g}" if points[0].load else ""
    figure.suptitle(f"{points[0].contender}{load}", fontsize=11)
    return figure


def percentiles(results: Sequence[dict[str, Any]], typical_s: float) -> Figure:
    """For one policy, from its results as JSON has them."""
    figure, (axes,) = panels(width=7, height=4.2)
    factor, unit = time_unit(typical_s)
    for key in ("mean", "p50", "p99"):
        times = np.array([result[f"{key}_response_s"] for result in results], np.float64) * factor
        axes.plot([result["arrival_rate"] for result in results], times, "o-", label=key)
    axes.set(xlabel="requests a second", ylabel=f"response time ({unit})", xlim=(0, None), ylim=(0, None))
    axes.legend()
    return figure
