"""How much work requests bring. A size of 1 takes a backend its mean service time."""

import math
import random
import statistics
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from paceline_planner import limits
from paceline_planner.errors import InputError, one_of, positive, within

KINDS = ("exponential", "constant", "lognormal", "hyperexponential")


def draw(kind: int, a: float, b: float, u: float, v: float) -> float:
    """One size from two uniform numbers in [0, 1). Workers call this and the simulator compiles it."""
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
            raise InputError(f"{kind} sizes need a cv2 (variance over squared mean), such as 4")
        if kind == "hyperexponential":
            within("cv2 of hyperexponential sizes", cv2, 1)
        return cls(kind, cv2)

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
        return lambda: draw(kind, a, b, rng.random(), rng.random())
