"""What a model expects of a plan."""

import math
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Prediction:
    """What a model expects. An unstable system has no response time. Per-class figures are keyed by `class_names`."""

    stable: bool
    mean_s: float | None = None
    p50_s: float | None = None
    p99_s: float | None = None
    utilisation: dict[str, float] = field(default_factory=dict)
    class_mean_s: dict[str, float] = field(default_factory=dict)
    queue_lengths: dict[str, list[float]] = field(default_factory=dict)  # share of backends with 0, 1, 2... requests
    intervals_s: dict[str, float] = field(default_factory=dict)  # 95% half-widths of "mean", "p50" and "p99"
    other_rho_slow: float | None = None  # a second solution of the utilisation equations
    batch_means_s: tuple[float, ...] = field(default=(), repr=False)  # of a run's consecutive batches of requests
    notes: tuple[str, ...] = ()  # what the model has averaged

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
