"""What the planner is asked (`Goal`), what it decides (`Plan`), and the registry of what a plan can name (`Policy`)."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from random import Random
from typing import Any, ClassVar, Protocol

from paceline_planner import limits
from paceline_planner.choosing import B, Pool, Sample
from paceline_planner.errors import InputError, one_of, within
from paceline_planner.fleet import Fleet, Group, System


class Registry(dict[str, "Policy"]):
    """The files in `policies` enter the built-in ones. `own.loading` supplies the two ways in for a user's."""

    load: Callable[[str], str]  # by its name or place; returns its key
    adopt: Callable[[type["Policy"]], None]


POLICIES = Registry()
AUTO = "auto"  # not a policy, but leave to choose one
_EVERY_SPLIT = 64  # probes for the class that gets fewer. Beyond this, one more changes next to nothing
_TWO_CLASSES = ("d_fast", "d_slow", "p_fast", "p_slow")


def registered(name: str) -> str:
    """The policy's key in the registry. A user's is loaded if it is not there yet."""
    return name if name == AUTO or name in POLICIES else POLICIES.load(name)


def _check_query(query: Sequence[int]) -> None:
    limits.at_most("speed classes", len(query), limits.SPEED_CLASSES)
    for d in query:
        within("each number in query", d, 0, limits.PROBES)
    if query and not any(query):
        raise InputError("query samples no backend; give at least one class a number above 0")


@dataclass(frozen=True)
class Plan:
    """A policy and its settings. Each policy reads only its own; docs/policies.md has the rules."""

    policy: str = "jsq"
    # Backends sampled from each class. (0, 0) samples none: jiq and jsq then go by p_fast alone, which is the paper's
    # d = 1, and sed looks at the dispatcher's own counts for the whole fleet.
    d_fast: int = 2
    d_slow: int = 2
    p_fast: float = 1.0
    p_slow: float = 1.0
    d: int = 4  # baselines: backends sampled from the whole fleet
    k_fast: int | None = None  # how many unlabelled backends, fastest first, make up the fast class
    wait_weight: float = 1.0  # sed: what a second of waiting costs against a second of service
    patience: float = 0.0  # hold: 0 uses any free slot, 1 waits whenever that is quicker for the request itself
    ahead: float | None = None  # hold: send one request ahead once the queue is this many service times long
    # For any number of speed classes, quickest first. Under jiq and jsq these stand in place of the first four.
    query: tuple[int, ...] = ()  # backends sampled from each class
    p_idle: tuple[float, ...] = ()  # the chance of taking an idle backend of the class, when no quicker one is idle
    p_queue: tuple[float, ...] = ()  # the class's share of the requests that queue

    def __post_init__(self) -> None:
        object.__setattr__(self, "policy", registered(self.policy))
        one_of("policy", self.policy, POLICIES)
        for name in ("query", "p_idle", "p_queue"):
            object.__setattr__(self, name, tuple(getattr(self, name)))
        _check_query(self.query)
        if self.query and not self.rule.takes_query:
            raise InputError(f"query belongs to jiq, jsq and policies of your own; {self.policy} has none")
        if self.rule.analysed and not len(self.query) == len(self.p_idle) == len(self.p_queue):
            raise InputError("query, p_idle and p_queue need one number for each speed class")
        for chance in (*self.p_idle, *self.p_queue):
            within("each number in p_idle and p_queue", chance, 0, 1)
        for name in ("d_fast", "d_slow", "wait_weight", "patience", "ahead"):
            within(name, getattr(self, name), 0)
        within("d", self.d, 1)
        within("p_fast", self.p_fast, 0, 1)
        within("p_slow", self.p_slow, 0, 1)

    @property
    def class_names(self) -> tuple[str, ...]:
        count = len(self.query) or 2
        return ("fast", "slow")[:count] if count <= 2 else tuple(f"class{n + 1}" for n in range(count))

    def class_of(self, fleet: Fleet) -> list[int]:
        """Each group's index in `class_names`."""
        return fleet.class_of(len(self.class_names), self.k_fast)

    def by_class(self, fleet: Fleet) -> list[list[Group]]:
        return fleet.by_class(len(self.class_names), self.k_fast)

    def gates(self, fleet: Fleet) -> list[tuple[int, float]]:
        """For `hold`, per group: how many must wait before it is used, and before it gets a request ahead.

        A request is better off waiting for faster groups while fewer than `service_s * their capacity - their slots`
        are in front of it. Its waiting also delays those behind it, so the best threshold is a fraction of that.
        """
        gates = []
        capacity_per_s = slots = 0.0
        for group in fleet.groups:
            threshold = math.floor(self.patience * max(0.0, group.service_s * capacity_per_s - slots) + 1e-6)
            ahead_at = (
                math.inf if self.ahead is None else max(threshold, self.ahead * group.service_s * fleet.capacity_per_s)
            )
            gates.append((threshold, ahead_at))
            capacity_per_s += group.capacity_per_s
            slots += group.capacity_per_s * group.curve.cost_s(group.slots - 1)  # with drag, each counts for more
        return gates

    @property
    def rule(self) -> "Policy":
        return POLICIES[self.policy]

    @property
    def name(self) -> str:
        return self.rule.title(self)

    def describe(self, fleet: Fleet | None = None) -> dict[str, Any]:
        """The settings for JSON. The paper's four are always present, and null where the policy has none."""
        out: dict[str, Any] = dict.fromkeys(_TWO_CLASSES)
        if self.query:
            out |= {name: list(value) for name in ("query", "p_idle", "p_queue") if (value := getattr(self, name))}
        else:
            out |= {name: getattr(self, name) for name in self.rule.settings}
        if "patience" in self.rule.settings and fleet:
            out["thresholds"] = [threshold for threshold, _ in self.gates(fleet)]
        return out

    def summary(self, fleet: Fleet | None = None) -> str:
        shown = {k: v for k, v in self.describe(fleet).items() if v is not None and k[0] != "d" and k != "query"}
        shown |= {k: "/".join(f"{round(p, 3):g}" for p in shown[k]) for k in ("p_idle", "p_queue") if k in shown}
        settings = (f"{k} {v:.3g}" if isinstance(v, float) else f"{k} {v}" for k, v in shown.items())
        return ", ".join((self.name, *settings))


@dataclass(frozen=True)
class Goal:
    """What the user fixed and what to minimise. The planner chooses whatever is None."""

    policy: str = AUTO
    d_fast: int | None = None
    d_slow: int | None = None
    p_fast: float | None = None
    p_slow: float | None = None
    d: int | None = None  # probes per request: a budget to split, or a baseline's sample
    objective: str = "mean"
    query: tuple[int, ...] = ()  # backends sampled from each speed class, quickest first
    safe: bool = False  # Theorem 1's probabilities, in place of the best

    def __post_init__(self) -> None:
        policy = self.policy.strip()
        if numbered := re.fullmatch(r"(jsq|sed|wjsq)-(\d+)", policy.lower()):
            policy = numbered[1] + "-d"
            within("d", float(numbered[2]), 1, limits.PROBES)
            object.__setattr__(self, "d", int(float(numbered[2])))
        policy = registered(policy)
        pinned = self.p_fast is not None or self.p_slow is not None
        if pinned and policy != AUTO and "p_fast" not in POLICIES[policy].settings:
            raise InputError(f"p_fast and p_slow belong to jiq and jsq; {policy} has none")
        object.__setattr__(self, "policy", "jsq" if policy == AUTO and (pinned or self.query or self.safe) else policy)
        if self.safe and (pinned or not POLICIES[self.policy].analysed):
            raise InputError(
                "safe sets the probabilities of jiq and jsq; leave out any other policy, p_fast and p_slow"
            )
        self._take_query()
        object.__setattr__(self, "objective", self.objective.strip().lower())
        one_of("objective", self.objective, ("mean", "p99"))
        self.pin(Plan())
        for name in ("d_fast", "d_slow", "d"):
            limits.at_most(f"probes ({name})", getattr(self, name) or 0, limits.PROBES)
        has_classes = not self.rule or "d_fast" in self.rule.settings
        if has_classes and self.d_fast is None and self.d_slow is None:
            limits.at_most("probes in the budget d", self.d or 0, limits.PROBE_BUDGET)
        if self.d is not None and (self.d_fast or 0) + (self.d_slow or 0) > self.d:
            raise InputError(f"d_fast and d_slow add up to more than the probe budget d = {self.d}")

    def _take_query(self) -> None:
        """A query of two classes is the paper's d_fast and d_slow."""
        query = tuple(self.query)
        _check_query(query)
        if query and (self.d_fast, self.d_slow, self.d) != (None, None, None):
            raise InputError("give query, or else d_fast, d_slow and d")
        if len(query) == 2 and "d_fast" in POLICIES[self.policy].settings:
            object.__setattr__(self, "d_fast", query[0])
            object.__setattr__(self, "d_slow", query[1])
            query = ()
        if query and not POLICIES[self.policy].takes_query:
            raise InputError(f"this query belongs to jiq, jsq or a policy of your own, and not to {self.policy}")
        if query and (self.p_fast, self.p_slow) != (None, None):
            raise InputError(f"p_fast and p_slow are for two speed classes, and query has {len(query)}")
        object.__setattr__(self, "query", query)

    @property
    def rule(self) -> "Policy | None":
        """None leaves the choice to the planner."""
        return POLICIES.get(self.policy)

    def settled(self, *, alone: bool = False, analytic: bool = False) -> "Goal":
        """With auto's choice made. `alone` says that one dispatcher sends all requests, and knows the slots."""
        return self if self.rule else replace(self, policy="jsq" if analytic else "hold" if alone else "sed")

    def first_plan(self, fleet: Fleet, load: float | None = None, *, alone: bool = False) -> Plan:
        return POLICIES[self.settled(alone=alone).policy].first_plan(self, fleet, load and min(load, 1.0))

    def pin(self, plan: Plan) -> Plan:
        given = {name: getattr(self, name) for name in ("d_fast", "d_slow", "p_fast", "p_slow", "d")}
        return replace(plan, **{name: value for name, value in given.items() if value is not None})

    def samples(self, budget: int | None = None) -> list[tuple[int, int]]:
        """The (d_fast, d_slow) to choose among: the splits of the budget, or (2, 2) without one."""
        budget = self.d or budget
        if budget is None or (self.d_fast is not None and self.d_slow is not None):
            pinned = self.pin(Plan())
            return [(pinned.d_fast, pinned.d_slow)]
        if self.d_fast is not None:
            return [(self.d_fast, max(0, budget - self.d_fast))]
        if self.d_slow is not None:
            return [(max(0, budget - self.d_slow), self.d_slow)]
        fewer = {*range(1, _EVERY_SPLIT), *(2**n for n in range(budget.bit_length())), budget // 2}
        fast = {d_fast for d in fewer for d_fast in (d, budget - d) if 0 < d < budget}
        return [(d_fast, budget - d_fast) for d_fast in sorted(fast)] or [(0, 0)]

    def even_split(self, fleet: Fleet, budget: int | None = None) -> tuple[int, int]:
        """Of the `samples`, the one that is nearest to half for each class."""
        options = self.samples(budget)
        probes = sum(options[0])
        k_fast = sum(g.count for g in fleet.classes()[0])
        wanted = probes if k_fast == fleet.count else min(k_fast, (probes + 1) // 2)
        return min(options, key=lambda d: abs(d[0] - wanted))


class Search(Protocol):
    """What the planner lends a policy for tuning it by simulation."""

    system: System
    goal: Goal

    def winner(self, plans: Sequence[Plan], effort: float = 1.0) -> Plan:
        """Earlier plans are the simpler or cheaper ones, and win near-ties."""

    def probabilities(self, start: Plan) -> Plan:
        """The best probabilities near those of the mean-field model."""


@dataclass
class Sender:
    """What a dispatcher lends a user's policy, and where that policy's mistakes are kept."""

    clock: Callable[[], float]
    rng: Random
    plan: Callable[[], Plan]
    waiting: Callable[[], int]  # requests in its queue
    speedup: float = 1.0  # an emulation's clock may run faster than the scenario's, which the policy is to see
    mistakes: int = 0
    last_mistake: str = ""


class Policy:
    """How backends are chosen. A subclass with a `name` is in the registry as soon as it is defined.

    A user's policy has `pick`, and perhaps `choose`, `holds` and `theory`; docs/own-policy.md says what they see. The
    rest is for the built-in ones.
    """

    name: str
    settings: ClassVar[tuple[str, ...]] = ()  # the fields of `Plan` that it reads
    trusts_labels: ClassVar[bool] = True  # or takes "fast" and "slow" as a first guess
    analysed: ClassVar[bool] = False  # whether the paper's mean-field model covers it
    takes_query: ClassVar[bool] = False  # whether it can tell any number of speed classes apart
    compiled: ClassVar[bool] = True  # whether the kernel has a branch for it; without one there is no live prediction
    holds: bool = False  # whether requests may wait in the dispatcher
    can_count: ClassVar[bool] = False  # whether it compares the whole fleet by own counts when nothing can be probed
    asks_only_idle: ClassVar[bool] = False  # so that a backend which our own requests fill needs no probe

    def __init_subclass__(cls, built_in: bool = False) -> None:
        if built_in:
            POLICIES[cls.name] = cls()
        elif "name" in vars(cls):
            POLICIES.adopt(cls)

    @property
    def takes_d(self) -> bool:
        """Whether it has any use for `d`, `d_fast` and `d_slow`."""
        return "d" in self.settings or "d_fast" in self.settings

    def start(self, sender: Sender) -> "Policy":
        """The policy for one dispatcher's pool. The built-in ones have no state, and serve all."""
        return self

    def theory(self, system: System) -> float | None:
        """The mean response time by the user's own analysis, without round trips: infinite if unstable."""
        return None

    def pick(self, plan: Plan, pool: Pool[B], rng: Random) -> B | Sample[B]:
        """The backend, or those to probe and then `choose` among."""
        raise NotImplementedError

    def choose(self, plan: Plan, sample: Sample[B]) -> B:
        """By default, the one with the fewest requests for each slot."""
        return min(sample.first, key=lambda backend: backend.fullness())

    def held(self, pool: Pool[B], waiting: float, cost: float, since: float, now: float) -> B | float:
        """A backend for a request of this cost, or when to ask again. `waiting` is the queue, in such requests."""
        raise NotImplementedError

    def probes(self, plan: Plan) -> bool:
        return True

    def first_plan(self, goal: Goal, fleet: Fleet, load: float | None) -> Plan:
        """A plan that needs no solver and is stable at any load below 1. The load may be unknown."""
        d_fast, d_slow = goal.even_split(fleet)
        return goal.pin(Plan(self.name, d_fast, d_slow, fleet.fast_share(), 1.0, d=d_fast + d_slow or 1))

    def tune(self, search: Search, start: Plan) -> Plan:
        return start

    def title(self, plan: Plan) -> str:
        if plan.query:
            return f"{self.name}-({','.join(map(str, plan.query))})"
        if "d_fast" in self.settings and plan.d_fast + plan.d_slow:
            return f"{self.name}-({plan.d_fast},{plan.d_slow})"
        return self.name.replace("-d", f"-{plan.d}")

    def explain(self, plan: Plan, fleet: Fleet) -> str:
        """The rule in words, to end a sentence."""
        return f"requests go by the baseline {self.title(plan)}"
