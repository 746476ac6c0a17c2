"""What passes between the dispatcher and the processes that plan for it."""

from dataclasses import dataclass

from paceline_dispatcher.routing.traffic.arrivals import Seen
from paceline_planner import Goal, Plan, Prediction, System


@dataclass(frozen=True)
class Question:
    system: System
    goal: Goal
    model: str
    plan: Plan | None = None  # predict for this plan instead of choosing one
    seen: Seen | None = None  # without it, arrivals are taken to be a Poisson process
    measured: int = 0  # requests behind the curves


@dataclass(frozen=True)
class Answer:
    plan: Plan
    refined: bool = False  # by simulation
    mean_field: Prediction | None = None
    finite: Prediction | None = None
    range_s: tuple[float, float] | None = None  # nine chances in ten that the measured mean is within these

    @property
    def prediction(self) -> Prediction | None:
        return self.finite or self.mean_field


@dataclass(frozen=True)
class Demand:
    """How many backends would meet this target? The system's groups are labelled with their classes."""

    system: System
    goal: Goal
    target_s: float
    seen: Seen


Needed = dict[str, int | None]  # by class, and for all of them in their present proportions. None if no number would do
