"""What a formula says of a plan: the mean-field model for the paper's policies, or the user's own analysis."""

import math

from paceline_planner import mean_field
from paceline_planner.fleet import System
from paceline_planner.plan import Plan
from paceline_planner.prediction import Prediction


def predict(system: System, plan: Plan) -> Prediction | None:
    """None where there is no formula."""
    if plan.rule.analysed:
        return None if any(group.drag for group in system.fleet.groups) else mean_field.solve(system, plan)
    if system.overloaded:
        return None
    if (mean_s := plan.rule.theory(system)) is None:
        return None
    return Prediction(True, mean_s + system.delay_s + system.overhead_s) if mean_s < math.inf else Prediction(False)
