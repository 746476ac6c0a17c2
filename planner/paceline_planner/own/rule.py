"""A user's policy as the registry has it."""

import inspect
import math
from numbers import Real
from typing import Any

from paceline_planner.fleet import Fleet, System
from paceline_planner.own import mistakes
from paceline_planner.own.live import Live
from paceline_planner.plan import Goal, Plan, Policy, Sender

_ARGUMENTS = {"pick": ("plan", "pool", "rng"), "choose": ("plan", "sample"), "theory": ("system",)}


class OwnRule(Policy):
    """It plans nothing. Each dispatcher, pool and simulation makes an instance of the user's class for itself."""

    compiled = False
    takes_query = True

    def __init__(self, name: str, written: type[Policy], source: bytes = b"") -> None:
        self.name = name
        self.holds = bool(written.holds)
        self.written = written
        self.source = source  # of its file, to tell when that has changed
        self.file: str | None = getattr(getattr(written.pick, "__code__", None), "co_filename", None)

    def check(self) -> None:
        """Finds the mistakes that need no request to show."""
        if self.written.pick is Policy.pick:
            raise mistakes.PolicyError(
                f"{self.name}: {self.written.__name__} has no method pick(self, plan, pool, rng)"
            )
        policy = self.instance()
        for name, arguments in _ARGUMENTS.items():
            try:
                inspect.signature(getattr(policy, name)).bind(*arguments)
            except TypeError:
                raise mistakes.in_method(getattr(policy, name), f"must take (self, {', '.join(arguments)})") from None

    def instance(self) -> Any:
        try:
            return self.written()
        except mistakes.CAUGHT as error:
            raise mistakes.raised(error, self.file) from None

    def start(self, sender: Sender) -> Policy:
        return Live(self.instance, self.holds, self.file, sender)

    def theory(self, system: System) -> float | None:
        method = self.instance().theory
        try:
            mean_s = method(system)
        except mistakes.CAUGHT as error:
            raise mistakes.raised(error, self.file) from None
        if mean_s is not None and not (isinstance(mean_s, Real) and 0 < float(mean_s) <= math.inf):
            raise mistakes.in_method(method, f"returned {mean_s!r:.40}, and not a time above 0, math.inf or None")
        return None if mean_s is None else float(mean_s)

    def first_plan(self, goal: Goal, fleet: Fleet, load: float | None) -> Plan:
        return Plan(self.name, query=goal.query)

    def title(self, plan: Plan) -> str:
        return str(vars(self.written).get("name", self.written.__name__))

    def explain(self, plan: Plan, fleet: Fleet) -> str:
        return f"requests go where {self.title(plan)} sends them"
