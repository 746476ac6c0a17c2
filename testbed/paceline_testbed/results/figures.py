"""What was measured and predicted in one stretch of a run."""

from dataclasses import asdict, dataclass, field
from typing import Any

from paceline_testbed.results.classes import ClassFigures, entry
from paceline_testbed.results.goodput import Goodput


@dataclass
class Figures:
    """One stretch of one contender's run. Response times are those of the requests that succeeded."""

    start_s: float
    end_s: float
    load: float | None = None
    measured_requests: int = 0
    failures: int = 0
    mean_response_s: float | None = None
    interval_s: float | None = None  # half the 95% interval of the mean
    p50_response_s: float | None = None
    p99_response_s: float | None = None
    predicted_mean_s: float | None = None  # this fleet in the long run; where load varies, the same as simulated
    predicted_p99_s: float | None = None
    mean_field_mean_s: float | None = None
    simulated_mean_s: float | None = None  # these very requests
    simulated_interval_s: float | None = None
    plan: str | None = None
    published_mean_s: float | None = None  # the mean of what the live dispatcher predicted
    published_capacity_per_s: float | None = None  # and of the capacity that it believed in
    request_classes: list[ClassFigures] = field(default_factory=list)
    goodput: Goodput = field(default_factory=Goodput)
    verdict: str = ""

    @property
    def served_share(self) -> float:
        """Of the requests that were not cut off by the end of the run."""
        return self.measured_requests / max(self.measured_requests + self.failures, 1)

    def describe(self) -> dict[str, Any]:
        described = asdict(self)
        classes = described.pop("request_classes")
        delivered: dict[str, Any] = described.pop("goodput")
        return described | delivered | entry(classes)
