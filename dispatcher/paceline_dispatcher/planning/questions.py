"""What passes between the dispatcher and the solver's process."""

from dataclasses import dataclass

from paceline_planner import Goal, Plan, Prediction, System


@dataclass(frozen=True)
class Question:
    system: System
    goal: Goal
    model: str
    plan: Plan | None = None  # predict for this plan instead of choosing one


@dataclass(frozen=True)
class Answer:
    plan: Plan
    refined: bool = False  # by simulation
    mean_field: Prediction | None = None
    finite: Prediction | None = None

    @property
    def prediction(self) -> Prediction | None:
        return self.finite or self.mean_field
