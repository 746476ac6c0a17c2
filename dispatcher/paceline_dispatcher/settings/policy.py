"""How to route: the settings that the dispatcher, the plugins and scenarios share."""

from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from paceline_dispatcher.settings.presets import PRESETS
from paceline_dispatcher.settings.tomlfile import Count, Number, Table, Whole, up_to, word
from paceline_planner import Goal, limits


def _policy(value: str) -> str:
    Goal(value)
    return value.lower()


Probability = Annotated[Number, Field(le=1)]
Probes = Annotated[Whole, up_to(limits.PROBES)]
PolicyName = Annotated[str, AfterValidator(_policy)]


class PolicySettings(Table):
    policy: PolicyName = "auto"
    objective: Annotated[str, word("objective", ("mean", "p99"))] = "mean"
    d_fast: Probes | None = None
    d_slow: Probes | None = None
    d: Annotated[Count, up_to(limits.PROBES)] | None = None
    p_fast: Probability | None = None
    p_slow: Probability | None = None
    model: Annotated[str, word("model", ("finite", "mean-field"))] = "finite"
    load_source: Annotated[str, word("load source", ("auto", "local", "probe", *PRESETS))] = "auto"

    def goal(self) -> Goal:
        goal = Goal(self.policy, self.d_fast, self.d_slow, self.p_fast, self.p_slow, self.d, self.objective)
        return goal.settled(analytic=True) if self.model == "mean-field" else goal

    @model_validator(mode="after")
    def _goal_is_sound(self) -> Self:
        self.goal()
        return self
