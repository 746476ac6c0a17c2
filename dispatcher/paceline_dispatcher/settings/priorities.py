"""The rules that give a request a level of priority."""

from typing import Annotated, Self

from pydantic import model_validator

from paceline_dispatcher.settings.pools import Claim, HasHeaders, Hosts, Paths
from paceline_dispatcher.settings.tomlfile import Table, word
from paceline_planner import InputError, limits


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
        return Claim.each(self.hosts, self.paths, self.has_headers)
