"""What the planner is asked (`Goal`), what it decides (`Plan`) and what it expects (`Prediction`)."""

import math
import re
from dataclasses import dataclass, field, replace
from typing import Any

from paceline_planner.errors import InputError, one_of, within
from paceline_planner.fleet import Fleet

PAPER = ("jiq", "jsq")
BASELINES = ("jsq-d", "sed-d", "wjsq-d", "jiq-plain", "random")
POLICIES = (*PAPER, "sed", "hold", *BASELINES)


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

    def __post_init__(self) -> None:
        one_of("policy", self.policy, POLICIES)
        for name in ("d_fast", "d_slow", "wait_weight", "patience", "ahead"):
            within(name, getattr(self, name), 0)
        within("d", self.d, 1)
        within("p_fast", self.p_fast, 0, 1)
        within("p_slow", self.p_slow, 0, 1)

    def gates(self, fleet: Fleet) -> list[tuple[int, float]]:
        """For `hold`, per group: how many must wait before it is used, and before it gets a request ahead.

        A request is better off waiting for faster groups while fewer than `service_s * their capacity - their slots`
        are in front of it. Its waiting also delays those behind it, so the best threshold is a fraction of that.
        """
        gates, capacity, slots, total = [], 0.0, 0, fleet.capacity_per_s
        for group in fleet.groups:
            threshold = math.floor(self.patience * max(0.0, group.service_s * capacity - slots) + 1e-6)
            ahead_at = math.inf if self.ahead is None else max(threshold, self.ahead * group.service_s * total)
            gates.append((threshold, ahead_at))
            capacity += group.capacity_per_s
            slots += group.count * group.slots
        return gates

    @property
    def name(self) -> str:
        if self.policy in (*PAPER, "sed") and self.d_fast + self.d_slow:
            return f"{self.policy}-({self.d_fast},{self.d_slow})"
        return self.policy.replace("-d", f"-{self.d}")

    def describe(self, fleet: Fleet | None = None) -> dict[str, Any]:
        """The settings for JSON. The paper's four are always present, and null where the policy has none."""
        out: dict[str, Any] = dict.fromkeys(("d_fast", "d_slow", "p_fast", "p_slow"))
        used = {"sed": ("d_fast", "d_slow", "wait_weight"), "hold": ("patience", "ahead")}.get(self.policy, ())
        used = tuple(out) if self.policy in PAPER else ("d",) if self.policy.endswith("-d") else used
        out |= {name: getattr(self, name) for name in used}
        if self.policy == "hold" and fleet:
            out["thresholds"] = [threshold for threshold, _ in self.gates(fleet)]
        return out

    def summary(self, fleet: Fleet | None = None) -> str:
        shown = {k: v for k, v in self.describe(fleet).items() if v is not None and k[0] != "d"}
        settings = (f"{k} {v:.3g}" if isinstance(v, float) else f"{k} {v}" for k, v in shown.items())
        return ", ".join((self.name, *settings))


@dataclass(frozen=True)
class Goal:
    """What the user fixed and what to minimise. The planner chooses whatever is None."""

    policy: str = "auto"
    d_fast: int | None = None
    d_slow: int | None = None
    p_fast: float | None = None
    p_slow: float | None = None
    d: int | None = None  # probes per request: a budget to split, or a baseline's sample
    objective: str = "mean"

    def __post_init__(self) -> None:
        policy = self.policy.strip().lower()
        if numbered := re.fullmatch(r"(jsq|sed|wjsq)-(\d+)", policy):
            policy = numbered[1] + "-d"
            object.__setattr__(self, "d", int(numbered[2]))
        one_of("policy", policy, ("auto", *POLICIES))
        pinned = self.p_fast is not None or self.p_slow is not None
        if pinned and policy not in ("auto", *PAPER):
            raise InputError(f"p_fast and p_slow belong to jiq and jsq; {policy} has none")
        object.__setattr__(self, "policy", "jsq" if pinned and policy == "auto" else policy)
        object.__setattr__(self, "objective", self.objective.strip().lower())
        one_of("objective", self.objective, ("mean", "p99"))
        self.pin(Plan())
        if self.d is not None and (self.d_fast or 0) + (self.d_slow or 0) > self.d:
            raise InputError(f"d_fast and d_slow add up to more than the probe budget d = {self.d}")

    def pin(self, plan: Plan) -> Plan:
        given = {name: getattr(self, name) for name in ("d_fast", "d_slow", "p_fast", "p_slow", "d")}
        return replace(plan, **{name: value for name, value in given.items() if value is not None})

    def samples(self, budget: int | None = None) -> list[tuple[int, int]]:
        """The (d_fast, d_slow) to choose among: every split of the budget, or (2, 2) without one."""
        budget = self.d or budget
        if budget is None or (self.d_fast is not None and self.d_slow is not None):
            pinned = self.pin(Plan())
            return [(pinned.d_fast, pinned.d_slow)]
        if self.d_fast is not None:
            return [(self.d_fast, max(0, budget - self.d_fast))]
        if self.d_slow is not None:
            return [(max(0, budget - self.d_slow), self.d_slow)]
        return [(d_fast, budget - d_fast) for d_fast in range(1, budget)] or [(0, 0)]


PROBE_BUDGET = 8  # for auto and sed: past this, more probes gain little and every one costs the backends a request


def first_plan(goal: Goal, fleet: Fleet, load: float | None = None, *, alone: bool = False) -> Plan:
    """A plan that needs no solver and is stable at any load below 1.

    For jiq and jsq this is Theorem 1's setting. The settings for hold and sed are rough fits to simulated optima.
    `alone` says that one dispatcher sends all requests and knows the slots, which is when auto means hold.
    """
    policy = goal.policy if goal.policy != "auto" else "hold" if alone else "sed"
    load = 0.7 if load is None else min(load, 1.0)
    if policy == "hold":
        return Plan("hold", patience=round((1 - load) ** 2 + 0.04, 2))
    options = goal.samples(PROBE_BUDGET if policy == "sed" else None)
    k_fast = sum(g.count for g in fleet.classes()[0])
    wanted = sum(options[0]) if k_fast == fleet.count else min(k_fast, (sum(options[0]) + 1) // 2)
    d_fast, d_slow = min(options, key=lambda d: abs(d[0] - wanted))
    if policy == "sed":
        return Plan("sed", d_fast, d_slow, wait_weight=round(1 + 2 * load, 1))
    return goal.pin(Plan(policy, d_fast, d_slow, fleet.fast_share(), 1.0, d=d_fast + d_slow or 1))


@dataclass(frozen=True)
class Prediction:
    """What a model expects. An unstable system has no response time. Per-class figures are keyed "fast" and "slow"."""

    stable: bool
    mean_s: float | None = None
    p50_s: float | None = None
    p99_s: float | None = None
    utilisation: dict[str, float] = field(default_factory=dict)
    class_mean_s: dict[str, float] = field(default_factory=dict)
    queue_lengths: dict[str, list[float]] = field(default_factory=dict)  # share of backends with 0, 1, 2... requests
    intervals_s: dict[str, float] = field(default_factory=dict)  # 95% half-widths of "mean", "p50" and "p99"
    other_rho_slow: float | None = None  # a second solution of the utilisation equations

    def cost(self, objective: str = "mean") -> float:
        value = self.p99_s if objective == "p99" else self.mean_s
        return math.inf if value is None else value

    def describe(self) -> dict[str, Any]:
        return {
            "stable": self.stable,
            "mean_response_s": self.mean_s,
            "p50_response_s": self.p50_s,
            "p99_response_s": self.p99_s,
            "intervals_s": self.intervals_s,
            "utilisation": self.utilisation,
            "class_mean_response_s": self.class_mean_s,
            "queue_lengths": self.queue_lengths,
            "other_rho_slow": self.other_rho_slow,
        }
