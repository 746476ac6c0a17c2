"""The tables `[timeouts]`, `[limits]` and `[health]`."""

import re
from typing import Annotated

from pydantic import AfterValidator

from paceline_dispatcher.settings.tomlfile import Bytes, Count, Number, Table, Timeout, Wait, Whole
from paceline_planner import InputError


def _request_path(value: str) -> str:
    if not re.fullmatch(r"/[!-~]*", value):
        raise InputError(f"{value!r} must start with / and have no spaces")
    return value


def _service(value: str) -> str:
    if not re.fullmatch(r"[!-~]{0,127}", value):
        raise InputError('expected the name of a gRPC service of up to 127 characters, or "" for the whole server')
    return value


class Timeouts(Table):
    """There is no limit on a request's total time: a stream may run for as long as it keeps moving."""

    connect: Timeout = 5.0  # allows for two lost SYNs
    request_header: Timeout = 30.0
    reply_header: Timeout = 300.0  # a model's whole answer may come in one piece
    idle: Timeout = 300.0
    keep_alive: Timeout = 75.0  # above the 60 s of common cloud balancers, so that they close first
    websocket_idle: Timeout = 3600.0
    waiting: Timeout = 300.0
    no_backend: Wait = 5.0  # covers a restart, and is short of most clients' patience
    probe: Timeout = 0.05
    drain: Timeout = 30.0


class Limits(Table):
    header_bytes: Bytes = 64 * 1024  # large cookies and Kerberos tickets reach 48 KB
    header_count: Count = 256
    body_bytes: Bytes = 64 * 1024 * 1024  # some dozens of photographs. This default is only for an API
    connections: Count = 20_000
    waiting: Count = 10_000
    report_bytes: Bytes = 64 * 1024
    retries: Whole = 2
    retry_body_bytes: Bytes = 256 * 1024
    retry_budget: Number = 0.2  # retries earned by each request


class Health(Table):
    path: Annotated[str, AfterValidator(_request_path)] | None = None  # None only connects, which suits any backend
    grpc: Annotated[str, AfterValidator(_service)] | None = None  # the empty name is the whole server
    interval: Timeout = 2.0
    back_off: Timeout = 1.0
    longest_back_off: Timeout = 30.0
    slow_start: Wait = 10.0
    resolve_interval: Timeout = 5.0  # DNS lifetimes are ignored: Compose reports 600 s for names that change at once

    @property
    def asks(self) -> bool:
        """Whether a check does more than connect."""
        return self.path is not None or self.grpc is not None
