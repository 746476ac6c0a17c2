"""What was measured and predicted in one stretch of a run."""

from dataclasses import asdict, dataclass, field
from typing import Any

from paceline_planner import Prediction
from paceline_testbed.results.classes import ClassFigures, entry
from paceline_testbed.results.goodput import Goodput
from paceline_testbed.results.points import MEASURED, SIMULATED, THEORY, Point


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
    stable: bool = True  # False if its queues kept growing, or would in the long run
    utilisation: dict[str, float] = field(default_factory=dict)  # by speed class
    queue_lengths: dict[str, list[float]] = field(default_factory=dict)
    batch_means_s: tuple[float, ...] = ()
    long_run: Prediction | None = None  # the simulation behind `predicted_mean_s`, for a steady stage
    formula: Prediction | None = None  # the theory behind `mean_field_mean_s`

    @property
    def served_share(self) -> float:
        """Of the requests that were not cut off by the end of the run."""
        return self.measured_requests / max(self.measured_requests + self.failures, 1)

    def describe(self) -> dict[str, Any]:
        described = asdict(self)
        classes = described.pop("request_classes")
        delivered: dict[str, Any] = described.pop("goodput")
        for key in ("batch_means_s", "long_run", "formula"):
            del described[key]
        for method, found in (("predicted", self.long_run), ("mean_field", self.formula)):
            described[f"{method}_utilisation"] = found.utilisation if found else {}
            described[f"{method}_queue_lengths"] = found.queue_lengths if found else {}
        return described | delivered | entry(classes)

    def points(self, name: str) -> list[Point]:
        times_s = self.mean_response_s, self.p50_response_s, self.p99_response_s
        measured = Prediction(
            self.stable,
            *times_s,
            utilisation=self.utilisation,
            queue_lengths=self.queue_lengths,
            intervals_s={"mean": self.interval_s} if self.interval_s else {},
            batch_means_s=self.batch_means_s,
        )
        simulated = self.long_run
        if not simulated and self.simulated_mean_s:
            intervals_s = {"mean": self.simulated_interval_s} if self.simulated_interval_s else {}
            simulated = Prediction(
                self.stable, self.simulated_mean_s, None, self.predicted_p99_s, intervals_s=intervals_s
            )
        modelled = {THEORY: self.formula, SIMULATED: simulated}.items()
        return [
            *(Point(name, source, self.load, found, self.start_s) for source, found in modelled if found),
            Point(name, MEASURED, self.load, measured, self.start_s, self.served_share),
        ]
