"""The rules that give a request a level of priority."""

from typing import Annotated, Self

from pydantic import AfterValidator, model_validator

from paceline_dispatcher.settings.headers import NAME
from paceline_dispatcher.settings.pools import Claim, Hosts, Paths
from paceline_dispatcher.settings.tomlfile import Table, word
from paceline_planner import InputError, limits


def _headers(wanted: dict[str, str]) -> dict[str, str]:
    for name, value in wanted.items():
        if not NAME.fullmatch(name):
            raise InputError(f"{name!r} is not the name of a header")
        if not value.isprintable():
            raise InputError(f"the value of {name} cannot have control characters")
    return wanted


HasHeaders = Annotated[dict[str, str], AfterValidator(_headers)]


class Priority(Table):
    level: Annotated[str, word("level", ("high", "low"))]
    hosts: Hosts = ()
    paths: Paths = ()
    has_headers: HasHeaders = {}  # noqa: RUF012

    @model_validator(mode="after")
    def _names_requests(self) -> Self:
        if not (self.hosts or self.paths or self.has_headers):
            raise InputError("say which requests get this level, with hosts, paths or has_headers")
        limits.at_most("pairs of a host and a path", len(self.hosts) * len(self.paths), limits.CLAIMS)
        return self

    def claims(self) -> set[Claim]:
        return Claim.each(self.hosts, self.paths)
