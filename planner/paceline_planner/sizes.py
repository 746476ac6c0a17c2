"""How much work requests bring. A size of 1 takes a backend its mean service time."""

import math
import random
import statistics
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

from paceline_planner import limits
from paceline_planner.errors import InputError, one_of, positive, within

TABULATED = ("erlang", "gamma", "weibull", "pareto")  # these are drawn from a table of quantiles, which scipy makes
KINDS = ("exponential", "constant", "lognormal", "hyperexponential", *TABULATED)
LOG_ODDS = 37.0  # the table has even steps of log(u / (1 − u)) to either side, as far as a float's u can go
_ERLANG_SLACK = 0.02  # so that 0.33 may stand for a third


def draw(kind: int, a: float, b: float, quantiles: Sequence[float], u: float, v: float) -> float:
    """One size from two uniform numbers in [0, 1). Workers call this and the simulator compiles it."""
    if len(quantiles):
        position = (math.log(max(u, 1e-16) / (1.0 - u)) / LOG_ODDS + 1.0) / 2.0 * (len(quantiles) - 1)
        below = int(position)
        return quantiles[below] + (position - below) * (quantiles[below + 1] - quantiles[below])
    exponential = -math.log(1.0 - u)
    if kind == 0:
        return exponential
    if kind == 2:
        return math.exp(a + b * math.sqrt(2.0 * exponential) * math.cos(2.0 * math.pi * v))
    if kind == 3:
        return exponential / (2.0 * (a if v < a else 1.0 - a))
    return 1.0


@dataclass(frozen=True)
class Sizes:
    """A distribution with mean 1 and squared coefficient of variation `cv2`. Build one with `of` or `measured`."""

    kind: str = "exponential"
    cv2: float = 1.0
    values: tuple[float, ...] = field(default=(), repr=False)
    quantiles: tuple[float, ...] = field(default=(), repr=False, compare=False)  # of a tabulated kind

    @classmethod
    def of(cls, kind: str | None = None, cv2: float | None = None) -> "Sizes":
        """Either argument is enough: a `cv2` alone picks the simplest distribution that has it."""
        within("cv2", cv2, 0, limits.CV2)
        if kind is None:
            fits = {None: "exponential", 1.0: "exponential", 0.0: "constant"}
            kind = fits.get(cv2, "hyperexponential" if (cv2 or 0) > 1 else "lognormal")
        kind = kind.strip().lower()
        one_of("size distribution", kind, KINDS)
        fixed = {"exponential": 1.0, "constant": 0.0}.get(kind)
        if fixed is not None:
            if cv2 not in (None, fixed):
                raise InputError(f"{kind} sizes have cv2 = {fixed:g}; use lognormal for cv2 = {cv2:g}")
            return cls(kind, fixed)
        if cv2 is None:
            example = 0.25 if kind == "erlang" else 4
            raise InputError(f"{kind} sizes need a cv2 (variance over squared mean), such as {example}")
        if kind == "hyperexponential":
            within("cv2 of hyperexponential sizes", cv2, 1)
        return cls._tabulated(kind, cv2) if kind in TABULATED else cls(kind, cv2)

    @classmethod
    def _tabulated(cls, kind: str, cv2: float) -> "Sizes":
        within(f"cv2 of {kind} sizes", cv2, 1 / limits.CV2)
        if kind == "erlang":
            stages = max(1, round(1 / cv2))
            if abs(cv2 * stages - 1) > _ERLANG_SLACK:
                raise InputError(f"erlang sizes have a cv2 of 1 over a whole number; use gamma for cv2 = {cv2:g}")
            cv2 = 1 / stages
        from paceline_planner.quantiles import table  # which loads scipy

        return cls(kind, cv2, quantiles=table(kind, cv2, LOG_ODDS))

    @classmethod
    def measured(cls, samples: Iterable[float]) -> "Sizes":
        """Draws from the samples, scaled to mean 1."""
        raw = list(samples)
        mean = statistics.fmean(raw) if raw else 0.0
        positive("the mean of measured sizes", mean)
        within("a measured size", min(raw), 0)
        values = tuple(x / mean for x in raw)
        return cls("measured", max(0.0, statistics.fmean(x * x for x in values) - 1), values)

    def parameters(self) -> tuple[int, float, float]:
        """The first three arguments of `draw`."""
        if self.kind == "lognormal":
            variance = math.log1p(self.cv2)
            return 2, -variance / 2, math.sqrt(variance)
        if self.kind == "hyperexponential":  # two branches that carry equal work
            return 3, (1 + math.sqrt((self.cv2 - 1) / (self.cv2 + 1))) / 2, 0.0
        return int(self.kind != "exponential"), 0.0, 0.0

    def sampler(self, rng: random.Random) -> Callable[[], float]:
        if self.values:
            return lambda: rng.choice(self.values)
        kind, a, b = self.parameters()
        return lambda: draw(kind, a, b, self.quantiles, rng.random(), rng.random())
