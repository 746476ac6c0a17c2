"""Describe a fleet, choose a plan for it and predict its response time.

The names here are plain data and import nothing heavy. The solvers are in `mean_field`, `optimise`, `simulator`,
`finite` and `capacity`.
"""

from paceline_planner import policies as policies
from paceline_planner.choosing import Sample, Wait
from paceline_planner.curve import Curve
from paceline_planner.errors import InputError
from paceline_planner.fleet import Fleet, Group, System
from paceline_planner.own import loading as loading
from paceline_planner.plan import Goal, Plan, Policy
from paceline_planner.prediction import Prediction
from paceline_planner.sizes import Sizes

__all__ = [
    "Curve",
    "Fleet",
    "Goal",
    "Group",
    "InputError",
    "Plan",
    "Policy",
    "Prediction",
    "Sample",
    "Sizes",
    "System",
    "Wait",
]
