"""How to route: the settings that the dispatcher, the plugins and scenarios share."""

import re
from typing import Annotated, Self

from pydantic import AfterValidator, BeforeValidator, Field, ValidationInfo, model_validator

from paceline_dispatcher.settings.presets import PRESETS
from paceline_dispatcher.settings.tomlfile import Count, Number, Table, Whole, folder_of, up_to, word
from paceline_planner import Goal, limits
from paceline_planner.own.loading import anchored, is_place, register


def _policy(value: str, info: ValidationInfo) -> str:
    """A user's file is read anew, so that a reload takes up a change in it."""
    name = register(anchored(value, folder_of(value, info))) if is_place(value) else value.lower()
    Goal(name)
    return name


def _numbers(value: object) -> object:
    """A query may also be written as on the command line."""
    return re.split(r"\s*[,;\s]\s*", value.strip("()[] ")) if isinstance(value, str) else value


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
    query: Annotated[tuple[Probes, ...], BeforeValidator(_numbers)] = ()
    safe: bool = False
    model: Annotated[str, word("model", ("finite", "mean-field"))] = "finite"
    load_source: Annotated[str, word("load source", ("auto", "local", "probe", *PRESETS))] = "auto"

    def goal(self) -> Goal:
        fixed = self.d_fast, self.d_slow, self.p_fast, self.p_slow, self.d
        goal = Goal(self.policy, *fixed, self.objective, self.query, self.safe)
        return goal.settled(analytic=True) if self.model == "mean-field" else goal

    @model_validator(mode="after")
    def _goal_is_sound(self) -> Self:
        self.goal()
        return self
