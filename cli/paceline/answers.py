"""What `plan` says, as JSON and in words."""

from collections.abc import Sequence
from itertools import accumulate
from pathlib import Path
from typing import Any

from paceline_planner import InputError, Plan, Prediction, System, mean_field, optimise, progress, units
from paceline_planner.units import show
from paceline_testbed.scenarios import workload
from paceline_testbed.scenarios.scenario import Scenario

_LOADS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95)


def _kinds(scenario: Scenario, at_s: float) -> list[str]:
    """What the user calls each group of the fleet."""
    (fleet, numbers), machines = scenario.members(at_s), scenario.machines(at_s)
    specs = [machines[numbers[end - 1]].spec for end in accumulate(group.count for group in fleet.groups)]
    names = [spec.name or spec.label for spec in specs]
    return [
        f"{name} backends" if name and names.count(name) == 1 else f"backends of {show(group.service_s)}"
        for name, group in zip(names, fleet.groups, strict=True)
    ]


class Answers:
    """Each method adds to `result` and to `parts`. With several stages, the questions concern the busiest."""

    def __init__(self, scenario: Scenario, heuristic: bool) -> None:
        self.result: dict[str, Any] = {}
        self.parts: list[str | tuple[Sequence[str], list[list[str]]]] = []
        settings = next(c.settings for c in scenario.contenders() if c.settings)
        self._goal = settings.goal()
        self._model = settings.model
        self._heuristic = heuristic
        self._has_drag = scenario.has_drag
        self._mix = scenario.mix()
        if heuristic:
            self._goal = self._goal.settled(analytic=True)
        if self._goal.rule and not self._goal.rule.analysed and (heuristic or self._model == "mean-field"):
            raise InputError(f"the mean-field model and the heuristic cover jiq and jsq, not {self._goal.policy}")
        if heuristic and scenario.has_drag:
            raise InputError("the heuristic rests on the mean-field model, which does not cover drag")
        left_out = scenario.left_out_of_models()
        self.parts += left_out
        self._notes = {"notes": left_out} if left_out else {}
        work = workload.build(scenario) if scenario.trace else None
        self._source = work.describe() if work else {}
        self.parts += work.notes if work else []
        spans = work.spans if work else workload.schedule(scenario)[0]
        self._systems = [scenario.system(s.rate_per_s, s.start_s, work.distribution if work else None) for s in spans]
        self._system = max(self._systems, key=lambda system: system.load)
        self._kinds = _kinds(scenario, spans[self._systems.index(self._system)].start_s)
        if not all(span.steady for span in spans):
            self.parts.append(
                "The plan takes arrivals as Poisson at each stage's mean rate. simulate follows their course."
            )
        if self._mix and self._model == "mean-field":
            self.parts.append("The mean-field model cannot tell request classes apart. --model finite does.")

    def _solve(self, system: System) -> tuple[Plan, Prediction]:
        plan = optimise.heuristic_plan(system, self._goal) if self._heuristic else None
        if self._model == "mean-field":
            plan = plan or optimise.best_plan(system, self._goal)
            return plan, mean_field.solve(system, plan)
        from paceline_planner import finite

        plan = plan or finite.best_plan(system, self._goal)
        return plan, finite.predict(system, plan, effort=2.0)

    def _by_class(self, system: System, plan: Plan) -> list[dict[str, Any]]:
        if not self._mix or self._model == "mean-field":
            return []
        from paceline_testbed.results.classes import long_run

        return long_run(self._mix, system, plan)[1]

    def _describe(self, system: System, plan: Plan, prediction: Prediction) -> dict[str, Any]:
        has_formula = plan.rule.analysed and not self._has_drag
        limit = mean_field.solve(system, plan) if has_formula else Prediction(stable=False)
        classes = self._by_class(system, plan) if prediction.stable else []
        return {
            "policy": plan.policy,
            **plan.describe(system.fleet),
            "model": self._model,
            "objective": self._goal.objective,
            "load": system.load,
            "arrival_rate": system.rate_per_s,
            "capacity_per_s": system.fleet.capacity_per_s,
            **prediction.describe(),
            "other_rho_slow": limit.other_rho_slow,
            "mean_field_response_s": limit.mean_s,
            **({"request_classes": classes} if classes else {}),
        }

    def _table(self, solved: list[tuple[System, Plan, Prediction]], described: list[dict[str, Any]]) -> None:
        rows = []
        for (system, plan, prediction), figures in zip(solved, described, strict=True):
            row = [
                f"{system.load:.3g}",
                f"{system.rate_per_s:.4g}",
                show(prediction.mean_s) if prediction.stable else "unstable",
                show(prediction.p50_s),
                show(prediction.p99_s),
                ", ".join(f"{name} {share:.0%}" for name, share in prediction.utilisation.items()) or "–",
                plan.summary(system.fleet),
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
        solved = [(system, *self._solve(system)) for system in progress.track("stages", self._systems)]
        stages = [self._describe(*each) for each in solved]
        self.result = stages[self._systems.index(self._system)] | ({"stages": stages} if len(stages) > 1 else {})
        self.result |= self._source | self._notes
        self._table(solved, stages)
        if message := self._warning():
            self.result["message"] = message
            self.parts.append(message)
        if self._model == "finite" and (limit_s := self.result["mean_field_response_s"]):
            self.parts.append(f"The mean-field formula, for a very large fleet, gives {show(limit_s)}.")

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
        from paceline_planner.capacity import Planner

        swept = Planner(self._goal, self._model).sweep(self._system, _LOADS)
        solved = [(self._system.with_load(load), plan, prediction) for load, plan, prediction in swept]
        self.result["sweep"] = [self._describe(*each) for each in solved]
        self.parts.append("")
        self._table(solved, self.result["sweep"])
        if plot:
            from paceline_testbed.reports import charts

            figure, (axes,) = charts.panels(width=7, height=4.2)
            factor, unit = charts.time_unit(self._system.fleet.unit_s)
            for key in ("mean", "p50", "p99"):
                times = [(getattr(prediction, f"{key}_s") or float("nan")) * factor for _, _, prediction in solved]
                axes.plot([system.rate_per_s for system, _, _ in solved], times, "o-", label=key)
            axes.set(xlabel="requests a second", ylabel=f"response time ({unit})", xlim=(0, None), ylim=(0, None))
            axes.legend()
            charts.save(figure, plot)
            self.result["plot"] = str(plot)
            self.parts.append(f"Plot: {plot}")
