"""What `plan` says, as JSON and in words."""

from collections.abc import Sequence
from itertools import accumulate
from pathlib import Path
from typing import Any, NamedTuple

from paceline_planner import Goal, InputError, Plan, Prediction, System, optimise, progress, theory, units
from paceline_planner.units import show
from paceline_testbed.results.points import SIMULATED, THEORY, Point, contests
from paceline_testbed.running.folder import Folder
from paceline_testbed.scenarios import workload
from paceline_testbed.scenarios.contenders import contenders
from paceline_testbed.scenarios.scenario import Scenario

_LOADS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95)
_SWEEP_EFFORT = 0.3


def _kinds(scenario: Scenario, at_s: float) -> list[str]:
    """What the user calls each group of the fleet."""
    (fleet, numbers), machines = scenario.members(at_s), scenario.machines(at_s)
    specs = [machines[numbers[end - 1]].spec for end in accumulate(group.count for group in fleet.groups)]
    names = [spec.name or spec.label for spec in specs]
    return [
        f"{name} backends" if name and names.count(name) == 1 else f"backends of {show(group.service_s)}"
        for name, group in zip(names, fleet.groups, strict=True)
    ]


class _Solved(NamedTuple):
    name: str  # of the contender
    goal: Goal
    system: System
    plan: Plan
    prediction: Prediction
    start_s: float = 0.0


def _goals(scenario: Scenario, heuristic: bool, every: bool) -> dict[str, Goal]:
    """The first contender's, or `every` one's. The heuristic knows only two speed classes."""
    named = contenders(scenario, scenario.compare) if heuristic else scenario.contenders()
    if every and (peers := [contender.name for contender in named if not contender.settings]):
        raise InputError(f"{peers[0]} is a real program, so only emulate runs it")
    goals = {each.name: each.settings.goal() for each in (named if every else named[:1]) if each.settings}
    return {name: goal.settled(analytic=True) if heuristic else goal for name, goal in goals.items()}


class Answers:
    """Each method adds to `result` and to `parts`. With several stages or loads, the questions concern the busiest."""

    def __init__(self, scenarios: Sequence[Scenario], heuristic: bool, compare: bool) -> None:
        """The scenarios differ only in their load."""
        self.result: dict[str, Any] = {}
        self.parts: list[str | tuple[Sequence[str], list[list[str]]]] = []
        self._scenario = scenario = scenarios[0]
        self._goals = _goals(scenario, heuristic, compare)
        self._goal = next(iter(self._goals.values()))
        self._model = scenario.model
        self._heuristic = heuristic
        self._several_loads = len(scenarios) > 1
        self._mix = scenario.mix()
        self._points: list[Point] = []
        if heuristic and scenario.has_drag:
            raise InputError("the heuristic rests on the mean-field model, which does not cover drag")
        self._notes = scenario.left_out_of_models()
        self.parts += self._notes
        works = [workload.build(each) if each.trace else None for each in scenarios]
        self._source = works[0].describe() if works[0] else {}
        self.parts += works[0].notes if works[0] else []
        cases = [
            (span, each.system(span.rate_per_s, span.start_s, work.distribution if work else None))
            for each, work in zip(scenarios, works, strict=True)
            for span in (work.spans if work else workload.schedule(each)[0])
        ]
        self._cases = [(system, span.start_s) for span, system in cases]
        self._system, busiest_at_s = max(self._cases, key=lambda case: case[0].load)
        self._kinds = _kinds(scenario, busiest_at_s)
        if not all(span.steady for span, _ in cases):
            self.parts.append(
                "The plan takes arrivals as Poisson at each stage's mean rate. simulate follows their course."
            )
        if self._mix and self._model == "mean-field":
            self.parts.append("The mean-field model cannot tell request classes apart. --model finite does.")

    def _solve(self, goal: Goal, system: System, effort: float) -> tuple[Plan, Prediction]:
        uncovered = InputError(f"the mean-field model and the heuristic cover jiq and jsq, not {goal.policy}")
        analysed = goal.rule is not None and goal.rule.analysed
        if self._heuristic and not analysed:
            raise uncovered
        plan = optimise.heuristic_plan(system, goal) if self._heuristic else None
        if self._model == "mean-field":
            plan = plan or (optimise.best_plan(system, goal) if analysed else goal.first_plan(system.fleet))
            if (prediction := theory.predict(system, plan)) is None:
                raise uncovered
            return plan, prediction
        from paceline_planner import finite

        plan = plan or finite.best_plan(system, goal, min(effort, 1.0))
        return plan, finite.predict(system, plan, effort=effort)

    def _all(self, title: str, cases: Sequence[tuple[System, float]], effort: float) -> list[dict[str, Any]]:
        """Solves each case for each contender, and shows the table."""
        asked = [(name, goal, *case) for case in cases for name, goal in self._goals.items()]
        solved = [
            _Solved(name, goal, system, *self._solve(goal, system, effort), start_s)
            for name, goal, system, start_s in progress.track(title, asked)
        ]
        self._points = []
        described = list(map(self._describe, solved))
        self._table(solved, described)
        return described

    def _by_class(self, system: System, plan: Plan) -> list[dict[str, Any]]:
        if not self._mix or self._model == "mean-field":
            return []
        from paceline_testbed.results.classes import long_run

        return long_run(self._mix, system, plan)[1]

    def _describe(self, solved: _Solved) -> dict[str, Any]:
        name, goal, system, plan, prediction, start_s = solved
        formula = theory.predict(system, plan)
        found = {THEORY: formula, SIMULATED: self._model == "finite" and prediction}.items()
        self._points += [Point(name, source, system.load, each, start_s) for source, each in found if each]
        limit = formula or Prediction(stable=False)
        classes = self._by_class(system, plan) if prediction.stable else []
        return {
            "name": name,
            "policy": plan.policy,
            **plan.describe(system.fleet),
            "model": self._model,
            "objective": goal.objective,
            "load": system.load,
            "arrival_rate": system.rate_per_s,
            "capacity_per_s": system.fleet.capacity_per_s,
            **prediction.describe(),
            "other_rho_slow": limit.other_rho_slow,
            "mean_field_response_s": limit.mean_s,
            **({"request_classes": classes} if classes else {}),
        }

    def _table(self, solved: list[_Solved], described: list[dict[str, Any]]) -> None:
        rows = []
        for (_, _, system, plan, prediction, _), figures in zip(solved, described, strict=True):
            row = [
                f"{system.load:.3g}",
                f"{system.rate_per_s:.4g}",
                show(prediction.mean_s) if prediction.stable else "unstable",
                show(prediction.p50_s),
                show(prediction.p99_s),
                ", ".join(f"{name} {share:.0%}" for name, share in prediction.utilisation.items()) or "–",
                f"{figures['name']}: " * (len(self._goals) > 1 and figures["name"] != plan.policy)
                + plan.summary(system.fleet),
            ]
            rows.append(row)
            for kind in figures.get("request_classes", []):
                times = show(kind["mean_response_s"]), "–", show(kind["p99_response_s"])
                rows.append([f"  {kind['name']}", f"{kind['share'] * system.rate_per_s:.4g}", *times, "–", "–"])
        self.parts.append((("Load", "Requests/s", "Mean", "p50", "p99", "Utilisation", "Plan"), rows))

    def _warning(self) -> str | None:
        capacity = f"{self._system.fleet.capacity_per_s:.4g} requests a second"
        if self._system.overloaded:
            return f"Overloaded: the fleet can carry less than {capacity}, and {self._system.rate_per_s:.4g} arrive."
        if not self.result["stable"]:
            return f"Queues grow without limit under these settings, though the fleet can carry {capacity}."
        if (other := self.result["other_rho_slow"]) is not None:
            return f"These settings have a second equilibrium, with slow backends {other:.1%} busy. Raise p_slow."
        return None

    def best_plan(self) -> None:
        described = self._all("stages", self._cases, 2.0)
        firsts = described[:: len(self._goals)]
        self.result = max(firsts, key=lambda each: each["load"]) | self._source
        if self._several_loads or len(self._goals) > 1:
            self.result["results"] = described
        elif len(described) > 1:
            self.result["stages"] = described
        if message := self._warning():
            self.result["message"] = message
            self.parts.append(message)
        alone = len(self._goals) == 1 and not self._several_loads
        if alone and self._model == "finite" and (limit_s := self.result["mean_field_response_s"]):
            own = self._goal.rule and not self._goal.rule.analysed
            whose = "The policy's own formula" if own else "The mean-field formula, for a very large fleet,"
            self.parts.append(f"{whose} gives {show(limit_s)}.")

    def target(self, text: str) -> None:
        from paceline_planner.capacity import Planner

        planner = Planner(self._goal, self._model)
        system = self._system
        target_s = units.seconds(text)
        exponential = system.unclassed.sizes.kind == "exponential"
        if self._model == "mean-field" and self._goal.objective == "p99" and not exponential:
            raise InputError("the mean-field model has a p99 only for exponential sizes; use --model finite")
        rate = planner.highest_rate_per_s(system, target_s)
        groups = system.fleet.groups
        names = [group.label if group.label and len(groups) < 3 else show(group.service_s) for group in groups]
        counts = [planner.backends_needed(system, target_s, i) for i in range(len(groups))]
        more = dict(zip(names, counts, strict=True))
        self.result["target"] = {"target_s": target_s, "highest_rate_per_s": rate, "more_backends": more}
        goal = f"a {self._goal.objective} of {show(target_s)}"
        if rate is None:
            self.parts.append(f"No rate is low enough for {goal}: service alone takes longer.")
        else:
            self.parts.append(f"The highest rate for {goal} is {rate:.4g} requests a second.")
        by_kind = list(zip(self._kinds, counts, strict=True))
        at_rate = f"At {system.rate_per_s:.4g} requests a second"
        if 0 in counts:
            return self.parts.append(f"{at_rate} it needs no more machines.")
        if enough := [f"{count} more {kind}" for kind, count in by_kind if count]:
            self.parts.append(f"{at_rate} it needs {', or '.join(enough)}.")
        if useless := [kind for kind, count in by_kind if count is None]:
            self.parts.append(f"No number of {' or '.join(useless)} would be enough.")

    def without_slow(self) -> None:
        from paceline_planner.capacity import Planner

        objective = self._goal.objective
        alone = Planner(self._goal, self._model).without_slow(self._system)
        with_s = self.result[f"{objective}_response_s"]
        without_s = alone.p99_s if objective == "p99" else alone.mean_s
        worth = without_s is None or (with_s is not None and with_s < 0.97 * without_s)
        self.result["without_slow"] = alone.describe() | {"slow_worth_keeping": worth}
        slower = f"without them the {objective} is {show(without_s)}"
        effect = slower if alone.stable else "the fast ones alone are overloaded"
        self.parts.append(f"The slow machines are {'' if worth else 'not '}worth keeping at this load: {effect}.")

    def sweep(self, plot: Path | None) -> None:
        """Across the loads that were given, or else across all."""
        if self._several_loads:
            self.result["sweep"] = self.result["results"]
        else:
            self.parts.append("")
            cases = [(self._system.with_load(load), 0.0) for load in _LOADS]
            self.result["sweep"] = self._all("sweeping", cases, _SWEEP_EFFORT)
        if plot:
            from paceline_testbed.reports import charts, point_figures

            compared = len(self._goals) > 1 and point_figures.against_load(self._points)
            charts.save(compared or point_figures.percentiles(self.result["sweep"], self._system.fleet.unit_s), plot)
            self.result["plot"] = str(plot)
            self.parts.append(f"Plot: {plot}")

    def conclude(self, folder: Folder | None) -> None:
        """What holds for the last table: what theory has averaged, who wins, and the folder."""
        averaged = list(dict.fromkeys(note for point in self._points for note in point.found.notes))
        notes = [*self._notes, *averaged]
        winners = [contest.describe() for contest in contests(self._points)]
        self.parts += [*averaged, *(winner["verdict"] for winner in winners)]
        self.result |= {key: value for key, value in {"notes": notes, "winners": winners}.items() if value}
        if folder:
            from paceline_testbed.reports import sweep

            results = next((self.result[key] for key in ("sweep", "results", "stages") if key in self.result), None)
            page = sweep.write(
                folder, self._scenario, self._points, notes, results=results or [self.result], winners=winners
            )
            self.result |= {"folder": str(folder.path), "report": str(page)}
            self.parts.append(f"Report: {page}")
