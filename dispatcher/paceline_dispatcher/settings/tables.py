"""The tables of a configuration, apart from its backends and pools."""

import re
import ssl
from functools import lru_cache
from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator

from paceline_dispatcher.settings.tomlfile import Bytes, Count, File, Number, Table, Timeout, Wait, Whole
from paceline_planner import InputError


def _request_path(value: str) -> str:
    if not re.fullmatch(r"/[!-~]*", value):
        raise InputError(f"{value!r} must start with / and have no spaces")
    return value


@lru_cache(4)
def _trusting(authorities: Path | None, changed_ns: int) -> ssl.SSLContext:
    """Pools share it, since the system's authorities take megabytes."""
    return ssl.create_default_context(cafile=authorities)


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
    interval: Timeout = 2.0
    back_off: Timeout = 1.0
    longest_back_off: Timeout = 30.0
    slow_start: Wait = 10.0
    resolve_interval: Timeout = 5.0  # DNS lifetimes are ignored: Compose reports 600 s for names that change at once


class Tls(Table):
    certificate: File | None = None
    key: File | None = None
    backend_ca: File | None = None

    def for_clients(self) -> ssl.SSLContext | None:
        if self.certificate is None:
            if self.key:
                raise InputError("tls.key needs tls.certificate")
            return None
        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        context.set_alpn_protocols(["http/1.1"])
        try:
            context.load_cert_chain(self.certificate, self.key, password="")
        except OSError as error:
            files = " and ".join(str(path) for path in (self.certificate, self.key) if path)
            raise InputError(f"tls.certificate: cannot load a PEM certificate and key from {files}: {error}") from None
        return context

    def for_backends(self) -> ssl.SSLContext:
        try:
            return _trusting(self.backend_ca, self.backend_ca.stat().st_mtime_ns if self.backend_ca else 0)
        except OSError as error:
            raise InputError(f"tls.backend_ca: cannot load {self.backend_ca}: {error}") from None
