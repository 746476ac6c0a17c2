"""A stretch's requests and its learned fleet, in the planner's simulator."""

import math
import random
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from paceline_dispatcher.routing.fleet.fit import Fit
from paceline_planner import Curve, Fleet, Group, Plan, Sizes, System, finite
from paceline_planner.simulator import Phase, simulate
from paceline_testbed.replaying.capped import Capped, Choose
from paceline_testbed.replaying.learning import Learned
from paceline_testbed.replaying.rules import By, Rule
from paceline_testbed.replaying.stretches import Ints, Stretch
from paceline_testbed.traces.cells import Floats

_EFFORT = 0.05  # of the search for a plan. Near the best, plans differ by less than the curves are sure of
_UNSEEN = 2  # times the knee that was shown: how far a draw may go, as the learner's next guess does
_QUANTILES = 1000  # that stand for the sizes while planning


def _shown_curves(learned: Learned) -> dict[int, Curve]:
    curves: dict[int, Curve] = {}
    for fit, backends in learned.kinds.items():
        shape = fit.curve._replace(knee=learned.shown_knee(fit, backends))
        curves |= dict.fromkeys(backends, learned.timed(shape, backends))
    return curves


def _drawn_knee(fit: Fit, shown: int, least_held: int, rng: np.random.Generator) -> int:
    """Another that the log allows."""
    fewest, most = fit.concurrency
    fewest = min(fewest, shown)
    furthest = _UNSEEN * max(shown, least_held)
    most = max(shown, min(most or furthest, furthest))
    return max(1, round(rng.triangular(fewest - 0.5, shown, most + 0.5)))


@dataclass(frozen=True)
class Model:
    stretch: Stretch
    curves: dict[int, Curve]  # by backend
    phases: list[tuple[slice, list[int]]]  # runs of requests, and the backends in service
    sizes: Floats  # with mean 1
    costs: Floats
    traffic: float = 1.0  # times the logged rate

    @classmethod
    def of(cls, learned: Learned, curves: dict[int, Curve] | None = None) -> "Model":
        curves = curves or _shown_curves(learned)
        sizes = learned.sizes(curves)
        mean = float(sizes.mean())
        curves = {backend: curve._replace(service_s=curve.service_s * mean) for backend, curve in curves.items()}
        phases = [
            (run, [b for b in members.tolist() if b in curves] or list(curves))
            for run, members in learned.stretch.phases
        ]
        return cls(learned.stretch, curves, phases, sizes / mean, learned.costs)

    def error(self, fit: Fit) -> float:
        """The standard error of its service time, as a share."""
        return math.sqrt(np.var(self.sizes / self.costs) / max(fit.requests, 1))

    def varied(self, learned: Learned, rng: np.random.Generator) -> "Model":
        """With other curves that the log allows. Backends of one kind stay alike."""
        curves: dict[int, Curve] = {}
        for fit, backends in learned.kinds.items():
            least_held, _ = learned.seen(fit, backends)
            knee = _drawn_knee(fit, self.curves[backends[0]].knee, least_held, rng)
            curve = learned.timed(fit.curve._replace(knee=knee), backends)
            error = self.error(fit) * rng.standard_normal()
            curves |= dict.fromkeys(backends, curve._replace(service_s=curve.service_s * math.exp(error)))
        return Model.of(learned, curves)

    @property
    def usual(self) -> list[int]:
        """The backends that were in service together for most requests. Of several such fleets, the middle one."""
        longest = max(run.stop - run.start for run, _ in self.phases)
        lasting = [there for run, there in self.phases if 2 * (run.stop - run.start) >= longest]
        return lasting[len(lasting) // 2]

    def kinds(self, backends: list[int]) -> list[list[int]]:
        """Those with one curve together, quickest first."""
        alike: defaultdict[Curve, list[int]] = defaultdict(list)
        for backend in backends:
            alike[self.curves[backend]].append(backend)
        return [alike[curve] for curve in sorted(alike)]

    def fleet(self, backends: list[int]) -> Fleet:
        return Fleet(tuple(Group.of(len(kind), self.curves[kind[0]]) for kind in self.kinds(backends)))

    @property
    def load(self) -> float:
        return self.stretch.rate_per_s * self.traffic / self.fleet(self.usual).capacity_per_s

    def changed(self, like: int, more: bool) -> "Model":
        """With one more backend like this, numbered after the logged ones, or without it."""
        if not more:
            return replace(self, phases=[(run, [b for b in there if b != like] or there) for run, there in self.phases])
        added = len(self.stretch.backends)
        phases = [(run, [*there, added]) for run, there in self.phases]
        return replace(self, curves=self.curves | {added: self.curves[like]}, phases=phases)

    def _system(self) -> tuple[System, Ints | None]:
        """And each request's index into its classes."""
        costs, classes, counts = np.unique(self.costs, return_inverse=True, return_counts=True)
        mix = tuple(zip((counts / counts.sum()).tolist(), costs.tolist(), strict=True)) if len(costs) > 1 else ()
        within = np.quantile(self.sizes / self.costs, (np.arange(_QUANTILES) + 0.5) / _QUANTILES)
        rate_per_s = self.stretch.rate_per_s * self.traffic
        system = System(self.fleet(self.usual), rate_per_s, Sizes.measured(within.tolist()), probing=False, classes=mix)
        return system, classes if mix else None

    def plan(self) -> Plan:
        """Paceline's, with no settings."""
        return finite.best_plan(self._system()[0], effort=_EFFORT)

    def under(self, plan: Plan, seed: int = 0, weights: Floats | None = None, classed: bool = True) -> Floats:
        """The response time of each request that was served."""
        arrivals_s = self.stretch.at / self.traffic
        phases = []
        for run, there in self.phases:
            members = [backend for kind in self.kinds(there) for backend in kind]
            weighed = None if weights is None else weights[members].tolist()
            phases.append(Phase(arrivals_s[run.start], self.fleet(there), plan, members, weighed))
        system, classes = self._system()
        responses_s = np.zeros(len(arrivals_s))
        simulate(
            system,
            phases,
            seed=seed,
            arrivals_s=arrivals_s,
            sizes=self.sizes,
            warm_up=0,
            responses_s=responses_s,
            classes=classes if classed else None,
        )
        return self._as_clients_see(responses_s)

    def _as_clients_see(self, responses_s: Floats) -> Floats:
        return (responses_s + self.stretch.outside_s)[self.stretch.served]

    def under_rule(self, rule: Rule, seed: int = 0) -> Floats:
        """Backends are chosen afresh. The logged choices with the logged sizes would only give the log back."""
        twins = {curve: backend for backend, curve in reversed(self.curves.items())}
        added = self.curves.get(len(rule.weights))
        like = [*range(len(rule.weights)), *([] if added is None else [twins[added]])]
        weights = rule.weights[like]
        if rule.caps is not None:
            capped = Capped(self.curves, rule.caps[like], self._chooser(rule, weights, random.Random(seed)))
            return self._as_clients_see(capped.run(self.stretch.at / self.traffic, self.sizes, self.phases))
        if rule.by is By.COUNTS:
            return self.under(Plan("jsq-d", d=rule.sampled or len(self.curves)), seed, weights)
        if rule.by is By.SPEED:
            return self.under(Plan("hold"), seed, classed=False)
        return self._blindly(rule.by, weights, np.random.default_rng(seed))

    def _chooser(self, rule: Rule, weights: Floats, rng: random.Random) -> Choose:
        """The rule among backends that have room. One that goes by turns is taken to choose by chance."""

        def choose(free: list[int], counts: Mapping[int, int]) -> int:
            if rule.by is By.SPEED:
                return min(free, key=self.curves.__getitem__)
            if rule.by is By.COUNTS:
                sample = rng.sample(free, min(rule.sampled or len(free), len(free)))
                return min(sample, key=lambda backend: counts[backend] / weights[backend])
            return rng.choices(free, weights[free].tolist())[0]

        return choose

    def _blindly(self, by: By, weights: Floats, rng: np.random.Generator) -> Floats:
        """Where the choice ignores load, each backend is a queue on its own."""
        chosen = np.zeros(len(self.sizes), np.intp)
        for run, there in self.phases:
            shares = weights[there] / weights[there].sum()
            count = run.stop - run.start
            if by is By.CHANCE:
                chosen[run] = rng.choice(there, count, p=shares)
                continue
            due = [(np.arange(math.ceil(count * share) + 1) + rng.random()) / share for share in shares]
            chosen[run] = np.repeat(there, list(map(len, due)))[np.argsort(np.concatenate(due))[:count]]
        responses_s = np.zeros(len(chosen))
        for backend in np.unique(chosen).tolist():
            rows = np.flatnonzero(chosen == backend)
            own_s = np.zeros(len(rows))
            system = System(self.fleet([backend]), 1.0, probing=False)
            arrivals_s = self.stretch.at[rows] / self.traffic
            simulate(
                system, Plan("random"), arrivals_s=arrivals_s, sizes=self.sizes[rows], warm_up=0, responses_s=own_s
            )
            responses_s[rows] = own_s
        return self._as_clients_see(responses_s)
