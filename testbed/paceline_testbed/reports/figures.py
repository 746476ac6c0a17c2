"""The figures in a run's report. Each function returns None when the run has nothing to show in it."""

import numpy as np
from matplotlib.figure import Figure

from paceline_planner.units import show_share
from paceline_testbed.emulate import Run
from paceline_testbed.reports.charts import COLOURS, panels, time_unit
from paceline_testbed.results.analysis import Result
from paceline_testbed.results.goodput import replied_at_s
from paceline_testbed.traces.cells import Floats


def _unit(run: Run) -> tuple[float, str]:
    return time_unit(run.results[0].whole.mean_response_s or 1.0)


def _lost_some(run: Run) -> bool:
    return any(result.whole.failures for result in run.results)


def _label(run: Run, result: Result) -> str:
    """Times are of the requests that were served, so they never stand without that share."""
    name = "measured" if len(run.results) == 1 else result.name
    return f"{name} ({show_share(result.whole.served_share)} served)" if _lost_some(run) else name


def _titled(run: Run, title: str) -> str:
    return f"{title}, of served requests only" if _lost_some(run) else title


def _scaled(values: list[float | None], factor: float) -> Floats:
    return np.array(values, np.float64) * factor


def distributions(run: Run) -> Figure | None:
    figure, (axes,) = panels()
    factor, unit = _unit(run)
    alone = len(run.results) == 1
    first = run.results[0]
    curves = [(_label(run, result), result.responses_s, "-") for result in run.results]
    if alone and first.simulated_s is not None:
        curves.append(("same requests, simulated", first.simulated_s, "--"))
    for label, times, style in curves:
        if len(times):
            shares = np.geomspace(1, max(1 / len(times), 1e-3), 150)
            axes.semilogy(np.quantile(times, 1 - shares) * factor, shares, style, label=label)
    axes.set_yticks([1, 0.1, 0.01, 0.001], ["100%", "10%", "1%", "0.1%"])
    axes.set(
        title=_titled(run, "Latency distribution"), xlabel=f"response time ({unit})", ylabel="requests that took longer"
    )
    axes.legend()
    return figure


def over_time(run: Run) -> Figure | None:
    name = run.results[0].name
    statuses = run.recorder.statuses[name]
    if len(statuses) < 2:
        return None
    figure, (rates, plans) = panels(2, 1, height=1.7)
    at_s = [status["at_s"] for status in statuses]
    if run.scenario.trace:
        counts, edges = np.histogram(run.work.due_s, 40)
        sent = counts / np.diff(edges)
    else:
        edges = np.array([at_s[0], *(step.end_s for step in run.work.steps)])
        sent = np.array([np.nan if step.users else step.rate_per_s for step in run.work.steps])
    rates.stairs(
        sent, edges, baseline=None, color=COLOURS[8], label="new requests" if run.scenario.clients.retries else "sent"
    )
    rates.plot(
        at_s,
        [status["arrival_rate"] / run.scenario.speedup for status in statuses],
        label="estimated" + ", with retries" * bool(run.scenario.clients.retries),
    )
    rates.set(title=f"Arrival rate and plan under {name}", ylabel="requests/s", ylim=(0, None))
    for key in ("p_slow", "p_fast", "patience", "wait_weight"):
        if any(status["plan"].get(key) is not None for status in statuses):
            plans.step(at_s, _scaled([status["plan"].get(key) for status in statuses], 1.0), where="post", label=key)
    for key in ("p_idle", "p_queue"):
        chances = [status["plan"].get(key, []) for status in statuses]
        for index, series in enumerate(zip(*chances, strict=False), 1):
            plans.step(at_s, series, "-" if key == "p_idle" else "--", where="post", label=f"{key} {index}")
    plans.sharex(rates)
    plans.set(xlabel="seconds after the warm-up", ylabel="setting")
    for axes in (rates, plans):
        if axes.lines:
            axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    return figure


def goodput_over_time(run: Run) -> Figure | None:
    if not run.scenario.clients_react:
        return None
    figure, (axes,) = panels()
    edges = np.linspace(0, run.results[0].whole.end_s, 31)
    for result in run.results:
        replies = np.histogram(replied_at_s(run.recorder.records[result.name]), edges)[0]
        axes.stairs(replies / np.diff(edges), edges, baseline=None, linewidth=1.5, label=result.name)
    if run.scenario.workers:
        capacities = [run.scenario.fleet(at_s).capacity_per_s for at_s in edges[:-1]]
        axes.stairs(capacities, edges, baseline=None, color=COLOURS[8], linestyle="--", label="capacity")
    axes.set(title="Goodput", xlabel="seconds after the warm-up", ylabel="replies/s", ylim=(0, None))
    axes.legend()
    return figure


def comparison(run: Run) -> Figure | None:
    """The contender that served most is at the top, and of those that served alike, the quickest."""
    timed = (result for result in run.results if result.whole.mean_response_s)
    results = sorted(timed, key=lambda r: (round(r.whole.served_share, 2), -(r.whole.mean_response_s or 0)))
    if len(results) < 2:
        return None
    count = 2 + _lost_some(run)
    figure, all_axes = panels(1, count, width=5.4 / count)
    *shares, means, tails = all_axes
    factor, unit = _unit(run)
    rows = range(len(results))
    colours = [COLOURS[0] if result.plan else "#a9b4c0" for result in results]
    for axes in shares:
        axes.barh(rows, [100 * result.whole.served_share for result in results], color=colours)
        axes.set(xlabel="served (%)", xlim=(0, 100))
    errors = _scaled([r.whole.interval_s or 0 for r in results], factor)
    means.barh(rows, _scaled([r.whole.mean_response_s for r in results], factor), xerr=errors, color=colours, capsize=2)
    tails.barh(rows, _scaled([r.whole.p99_response_s for r in results], factor), color=colours)
    means.set(xlabel=f"mean ({unit})", yticks=[])
    tails.set(xlabel=f"p99 ({unit})", yticks=[])
    all_axes[0].set_yticks(rows, [result.name for result in results])
    title = "Share served, and the times of those only" if shares else "The same requests through each"
    figure.suptitle(f"{title} (Paceline in blue)", fontsize=11)
    return figure


FIGURES = {  # by the name of the file
    "goodput": ("Replies that reached a waiting client, over time", goodput_over_time),
    "contenders": ("Mean and p99 response time of each contender", comparison),
    "distribution": ("The distribution of response times", distributions),
    "plan": ("The arrival rate and the plan over time", over_time),
}
