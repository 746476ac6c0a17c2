"""The figures in a replay's report."""

from collections import Counter

import numpy as np
from matplotlib.figure import Figure

from paceline_planner.units import show_share
from paceline_testbed.replaying.replay import Forecast, Replay
from paceline_testbed.reports.charts import COLOURS, panels, time_unit
from paceline_testbed.traces.summary import show_span

_PACELINE, _LOGGED, _CHECK = COLOURS[0], COLOURS[1], COLOURS[8]
_TAIL = np.geomspace(1, 0.002, 200)  # shares of requests
_BINS = 120  # of the traffic over time
_LEAST_IN_BIN = 100  # requests, on average


def tails(replay: Replay, forecast: Forecast) -> Figure:
    figure, (axes,) = panels()
    factor, unit = time_unit(replay.logged.mean_s)
    for key, label, style, colour in (
        ("logged", "logged", "-", _LOGGED),
        ("check", "logged routing, simulated", "--", _CHECK),
        ("paceline", "Paceline", "-", _PACELINE),
    ):
        axes.plot(factor * np.quantile(forecast.responses_s[key], 1 - _TAIL), _TAIL, style, color=colour, label=label)
    served = f", of the {show_share(1 - replay.failed_share)} that were served" * bool(replay.failed_share)
    axes.set(
        title=f"Response times{served}", xlabel=f"response time ({unit})", ylabel="share that took longer", yscale="log"
    )
    axes.set_xlim(0)
    axes.yaxis.set_major_formatter(lambda share, _: f"{share:.0%}")
    axes.yaxis.set_tick_params(which="minor", labelleft=False)
    axes.legend()
    return figure


def curves(replay: Replay, forecast: Forecast) -> Figure:
    figure, (axes,) = panels()
    known = [backend for backend in replay.backends if backend.curve]
    first = {backend.curve: backend for backend in reversed(known)}
    kinds = Counter(backend.curve for backend in known if backend.curve).most_common(len(COLOURS))
    counts = range(int(1.5 * max(curve.knee for curve, _ in kinds)) + 3)
    for (curve, alike), colour in zip(kinds, COLOURS, strict=False):
        backend = first[curve]
        shown = counts if backend.limited else range(curve.knee + 1)
        label = f"{alike} like {backend.name[:40]}"
        axes.plot(shown, [curve.rate_per_s(count) for count in shown], ".-", color=colour, label=label)
    axes.set(title="What each backend finishes", xlabel="requests at once", ylabel="requests a second", ylim=(0, None))
    axes.legend()
    return figure


def growth(replay: Replay, forecast: Forecast) -> Figure | None:
    changes = [forecast.changes[0], *(change for change in forecast.changes if change.traffic != 1)]
    points = [(c.traffic, c.logged_rule.mean_s, c.paceline.mean_s) for c in changes if c.logged_rule and c.paceline]
    if len(points) < 2:
        return None
    figure, (axes,) = panels()
    factor, unit = time_unit(replay.logged.mean_s)
    traffic, logged_s, paceline_s = np.array(points).T
    axes.plot(traffic, factor * logged_s, "o--", color=_CHECK, label="logged routing, simulated")
    axes.plot(traffic, factor * paceline_s, "o-", color=_PACELINE, label="Paceline")
    axes.set(
        title="More traffic", xlabel="times the logged traffic", ylabel=f"mean response time ({unit})", ylim=(0, None)
    )
    axes.legend()
    return figure


def traffic(replay: Replay, forecast: Forecast) -> Figure:
    figure, (axes,) = panels()
    at = replay.log.at
    edges = np.linspace(0, max(at[-1], 1e-3), 2 + min(_BINS, len(at) // _LEAST_IN_BIN))
    unit, unit_s = ("h", 3600) if at[-1] > 3 * 3600 else ("min", 60) if at[-1] > 300 else ("s", 1)
    axes.stairs(
        np.diff(np.searchsorted(at, edges)) / edges[1], edges / unit_s, baseline=None, color=_LOGGED, label="logged"
    )
    peak = replay.peak
    ends = np.array([peak.began_at, peak.began_at + peak.window_s])
    axes.plot(ends / unit_s, [peak.per_s] * 2, "|-", color=COLOURS[4], label=f"peak, over {show_span(peak.window_s)}")
    low, high = forecast.capacity_range_per_s
    axes.axhline(forecast.capacity_per_s, color=_PACELINE, label="capacity" if high else "capacity, at least")
    if high:
        axes.axhspan(low, high, color=_PACELINE, alpha=0.12)
    axes.set(title="Traffic and capacity", xlabel=f"time ({unit})", ylabel="requests a second", ylim=(0, None))
    axes.legend()
    return figure


FIGURES = {
    "The share of requests that took longer than each time": tails,
    "Each kind of backend's rate against its number of requests": curves,
    "Mean response time against traffic": growth,
    "The logged rate over time, and the fleet's capacity": traffic,
}
