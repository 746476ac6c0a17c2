"""The numerical figures and tables of Gardner et al. (2020), recomputed. Each gives a picture and a CSV.

As in the paper, JIQ-(dF,dS) and JSQ-(dF,dS) are solved and the baselines are simulated.
"""

import csv
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from paceline_planner import Fleet, Goal, InputError, Plan, Prediction, System, mean_field, optimise, progress
from paceline_planner.policies.baselines import JsqD
from paceline_planner.simulator import simulate
from paceline_testbed.reports.charts import COLOURS, panels, save

Rows = list[dict[str, Any]]
_K = 500  # the paper finds 500 servers indistinguishable from the limit
_REQUESTS = 400_000
_LOADS = (0.02, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.95)
_OURS = (Goal("jiq"), Goal("jsq"))


def _system(q_fast: float, ratio: float, load: float, k: int = _K) -> System:
    return System.at_load(Fleet.from_ratio(round(q_fast * k), k - round(q_fast * k), ratio), load)


def _overloads_slow(system: System, plan: Plan) -> bool:
    """Requests that sample only slow servers must go to one. Just past that limit a short simulation looks stable."""
    slow = system.fleet.groups[-1]
    forced = system.rate_per_s * (slow.count / system.fleet.count) ** plan.d
    return isinstance(plan.rule, JsqD) and forced >= slow.capacity_per_s


def _solve(system: System, goal: Goal) -> tuple[Plan, Prediction]:
    if goal.rule and goal.rule.analysed:
        plan = optimise.best_plan(system, goal)
        return plan, mean_field.solve(system, plan)
    plan = goal.pin(Plan(goal.policy))
    if _overloads_slow(system, plan):
        return plan, Prediction(stable=False)
    return plan, simulate(system, plan, _REQUESTS, warm_up=_REQUESTS // 3)


def _label(axes: Axes, title: str, xlabel: str, **limits: tuple[float, float]) -> None:
    axes.set(title=title, xlabel=xlabel, ylabel="mean response time", **limits)


def _by_load(axes: Axes, q_fast: float, ratio: float, goals: list[Goal], top: float) -> Rows:
    rows: Rows = []
    for goal in goals:
        loads = np.linspace(0.02, 0.98, 49).round(2).tolist() if goal.rule and goal.rule.analysed else _LOADS
        solved = [_solve(_system(q_fast, ratio, load), goal) for load in loads]
        name = solved[0][0].name.upper()
        means = [prediction.mean_s for _, prediction in solved]
        axes.plot(loads, np.array(means, np.float64), "-" if len(loads) > len(_LOADS) else ".--", label=name)
        for load, mean in zip(loads, means, strict=True):
            rows.append({"q_fast": q_fast, "ratio": ratio, "policy": name, "load": load, "mean_response": mean})
    _label(axes, f"q_fast {q_fast}, ratio {ratio}", "load", xlim=(0, 1), ylim=(0, top))
    return rows


def convergence() -> tuple[Figure, Rows]:
    """The paper does not give this figure's load; 0.8 is the one it uses elsewhere."""
    figure, (axes,) = panels(width=6.4, height=4)
    rows = []
    sizes = (10, 20, 50, 100, 200, 500, 1000)
    for goal, colour in zip(_OURS, COLOURS, strict=False):
        plan, limit = _solve(_system(0.5, 10, 0.8), goal)
        means = [simulate(_system(0.5, 10, 0.8, k), plan, 4_000_000).cost() for k in sizes]
        axes.semilogx(sizes, means, "o-", color=colour, label=f"{plan.name.upper()} simulated")
        axes.axhline(limit.cost(), color=colour, linestyle="--", label=f"{plan.name.upper()} analysis")
        for k, mean in zip(sizes, means, strict=True):
            rows.append({"policy": plan.name, "k": k, "simulated": mean, "analysis": limit.mean_s})
    axes.set_xticks(sizes, [str(k) for k in sizes])
    axes.minorticks_off()
    _label(axes, "q_fast 0.5, ratio 10, load 0.8", "servers")
    axes.legend()
    return figure, rows


def policies_by_load() -> tuple[Figure, Rows]:
    figure, grid = panels(4, 3, 4.2, 3)
    goals = [*_OURS, Goal("jsq-4"), Goal("sed-4"), Goal("wjsq-4"), Goal("jiq-plain")]
    cases = [(q_fast, ratio) for ratio in (1.1, 2, 5, 10) for q_fast in (0.2, 0.5, 0.8)]
    rows = [row for axes, case in zip(grid, cases, strict=True) for row in _by_load(axes, *case, goals, 4)]
    grid[0].legend()
    return figure, rows


def queue_lengths() -> tuple[Figure, Rows]:
    figure, grid = panels(2, 3, 4.2, 3)
    rows = []
    for column, (ratio, load) in enumerate(((1.1, 0.5), (5, 0.8), (10, 0.2))):
        for place, goal in enumerate((*_OURS, Goal("jiq-plain"))):
            plan, prediction = _solve(_system(0.5, ratio, load), goal)
            for axes, name in ((grid[column], "fast"), (grid[3 + column], "slow")):
                shares = [*prediction.queue_lengths[name], *[0.0] * 6][:6]
                axes.bar(np.arange(6) + 0.27 * (place - 1), shares, 0.27, label=plan.name.upper())
                title = f"{name} servers, ratio {ratio}, load {load}"
                axes.set(title=title, xlabel="requests at a server", ylim=(0, 1))
                common = {"ratio": ratio, "load": load, "policy": plan.name, "class": name}
                rows += [common | {"length": length, "share": share} for length, share in enumerate(shares)]
    figure.supylabel("share of time", fontsize=10)
    grid[0].legend()
    return figure, rows


def power_of_two() -> tuple[Figure, Rows]:
    figure, grid = panels(1, 2)
    goals = [Goal("jiq", 1, 1), Goal("jsq-2"), Goal("sed-2"), Goal("wjsq-2")]
    rows = [row for axes, q_fast in zip(grid, (0.2, 0.8), strict=True) for row in _by_load(axes, q_fast, 5, goals, 6)]
    grid[1].legend()
    return figure, rows


def varying_d() -> tuple[Figure, Rows]:
    figure, grid = panels(1, 2)
    rows = []
    budgets = range(1, 9)
    for axes, (q_fast, ratio) in zip(grid, ((0.5, 1.1), (0.2, 10)), strict=True):
        for policy in ("jiq", "jsq", "jsq-d", "sed-d", "wjsq-d"):
            solved = [_solve(_system(q_fast, ratio, 0.8), Goal(policy, d=d)) for d in budgets]
            analysed = solved[0][0].rule.analysed
            label = f"{policy.upper()}-(dF,dS)" if analysed else policy.upper().replace("-D", "-d")
            means = np.array([prediction.mean_s for _, prediction in solved], np.float64)
            axes.plot(budgets, means, "o-" if analysed else ".--", label=label)
            common = {"q_fast": q_fast, "ratio": ratio, "policy": policy}
            for d, (plan, prediction) in zip(budgets, solved, strict=True):
                best = {key: plan.describe()[key] for key in ("d_fast", "d_slow", "p_fast", "p_slow")}
                rows.append(common | {"d": d, **best, "mean_response": prediction.mean_s})
        _label(axes, f"q_fast {q_fast}, ratio {ratio}, load 0.8", "probes, d", ylim=(0, 7))
    grid[0].legend()
    return figure, rows


def surfaces() -> tuple[Figure, Rows]:
    figure, grid = panels(1, 2, 5.4, 4.2)
    rows = []
    steps = np.linspace(0, 1, 51).round(2).tolist()
    for axes, case in zip(grid, ((0.2, 5, 0.56), (0.5, 2, 0.95)), strict=True):
        system = _system(*case)
        best, lowest = _solve(system, Goal("jsq"))
        costs = np.array([[mean_field.cost(system, replace(best, p_fast=f, p_slow=s)) for f in steps] for s in steps])
        mesh = axes.pcolormesh(steps, steps, np.ma.masked_invalid(costs), vmax=2 * lowest.cost(), cmap="viridis_r")
        figure.colorbar(mesh, ax=axes, label="mean response time (white: unstable)", extend="max")
        axes.plot(best.p_fast, best.p_slow, "o", color="red", markersize=10, fillstyle="none", clip_on=False)
        axes.set(title="JSQ-(2,2), q_fast {}, ratio {}, load {}".format(*case), xlabel="p_fast", ylabel="p_slow")
        for (i, j), cost in np.ndenumerate(costs):
            point = {"p_fast": steps[j], "p_slow": steps[i], "mean_response": cost if math.isfinite(cost) else None}
            rows.append(dict(zip(("q_fast", "ratio", "load"), case, strict=True)) | point)
    return figure, rows


def heuristic() -> tuple[Figure, Rows]:
    figure, (axes,) = panels(width=6.4, height=4)
    loads = (0.14, 0.24, 0.34, 0.44, 0.54, 0.64, 0.74, 0.84, 0.9, 0.98)
    rows: Rows = []
    for goal in _OURS:
        for load in loads:
            system = _system(0.2, 5, load)
            row = dict[str, Any](policy=goal.policy, load=load)
            for prefix, choose in (("", optimise.best_plan), ("heuristic_", optimise.heuristic_plan)):
                plan = choose(system, goal)
                found = {"p_fast": plan.p_fast, "p_slow": plan.p_slow, "mean_response": mean_field.cost(system, plan)}
                row |= {prefix + key: value for key, value in found.items()}
            rows.append(row | {"error_percent": 100 * (row["heuristic_mean_response"] / row["mean_response"] - 1)})
        errors = [row["error_percent"] for row in rows if row["policy"] == goal.policy]
        axes.plot(loads, errors, "o-", label=f"{goal.policy.upper()}-(2,2)")
    axes.set(title="q_fast 0.2, ratio 5", xlabel="load", ylabel="heuristic above optimum (%)")
    axes.legend()
    return figure, rows


PARTS: tuple[Callable[[], tuple[Figure, Rows]], ...] = (
    convergence, policies_by_load, queue_lengths, power_of_two, varying_d, surfaces, heuristic,
)  # fmt: skip


def reproduce(folder: Path, parts: tuple[Callable[[], tuple[Figure, Rows]], ...] = PARTS) -> Iterator[list[Path]]:
    """Yields each part's files when they are written. In a CSV, an empty mean stands for unstable."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot create {folder}: {error.strerror}") from None
    for part in progress.track("recomputing", parts):
        figure, rows = part()
        picture, table = (folder / f"{part.__name__.replace('_', '-')}.{kind}" for kind in ("png", "csv"))
        save(figure, picture)
        with table.open("w", newline="") as file:
            writer = csv.DictWriter(file, list(rows[0]))
            writer.writeheader()
            writer.writerows({k: round(v, 4) if isinstance(v, float) else v for k, v in row.items()} for row in rows)
        yield [picture, table]
