"""A scenario's `[[requests]]`: classes of request, each with its own path, share and cost."""

from collections.abc import Sequence
from itertools import combinations
from typing import Annotated, NamedTuple, Self
from urllib.parse import quote, unquote

from pydantic import Field, model_validator

from paceline_dispatcher.routing.traffic.classes import name_of
from paceline_dispatcher.settings.tomlfile import Positive, Table
from paceline_planner import InputError, limits
from paceline_workers.report import LOAD_PATH

_WIDEST = 1e6  # between two shares, or two costs
_WORKERS_OWN = (LOAD_PATH, "/healthz", "/metrics")

Text = Annotated[str, Field(min_length=1, max_length=100)]


class Requests(Table):
    name: Text | None = None
    path: Text | None = None
    share: Positive
    cost: Positive

    @property
    def target(self) -> str:
        """The path as it is sent."""
        return quote(unquote(self.path) if self.path else "/" + (self.name or "").lstrip("/"))

    @model_validator(mode="after")
    def _has_a_usable_path(self) -> Self:
        if not (self.name or self.path):
            raise InputError('give a name or a path, as in name = "report"')
        if self.path and (not self.path.startswith("/") or set(self.path) & set("?#")):
            raise InputError(f"a path starts with / and has no ? or #, unlike {self.path!r}")
        if self.target in _WORKERS_OWN:
            raise InputError(f"workers answer {self.target} without doing any work; give another path")
        return self


class RequestClass(NamedTuple):
    name: str
    path: str
    share: float  # they add up to 1
    cost: float  # the mean over all requests is 1


def _check(tables: Sequence[Requests]) -> None:
    if len(tables) > limits.REQUEST_CLASSES:
        raise InputError(f"there can be at most {limits.REQUEST_CLASSES} [[requests]]")
    for one, other in combinations(tables, 2):
        if (one.name or one.path) == (other.name or other.path):
            raise InputError(f"two [[requests]] are called {one.name or one.path!r}; give each its own name")
        if name_of(b"GET", one.target.encode()) == name_of(b"GET", other.target.encode()):
            raise InputError(
                f"the dispatcher takes {one.target} and {other.target} for one request class; "
                "give those [[requests]] paths that differ in more than a number or an identifier"
            )
        for key in ("share", "cost"):
            if not 1 / _WIDEST <= getattr(one, key) / getattr(other, key) <= _WIDEST:
                raise InputError(f"the {key}s of [[requests]] must be within {_WIDEST:,.0f} times each other")


def normalised(tables: Sequence[Requests]) -> list[RequestClass]:
    _check(tables)
    total = sum(table.share for table in tables)
    mean_cost = sum(table.share / total * table.cost for table in tables)
    return [RequestClass(t.name or t.path or "", t.target, t.share / total, t.cost / mean_cost) for t in tables]
