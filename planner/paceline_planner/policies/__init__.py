"""The built-in policies. Loading a file enters its policies in the registry."""

from paceline_planner.policies import baselines, hold, paper, sed

__all__ = ["baselines", "hold", "paper", "sed"]
