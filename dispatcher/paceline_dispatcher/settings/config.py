"""The dispatcher's settings. docs/configuration.md lists them for users."""

import ipaddress
import re
import ssl
from collections import Counter
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any, Self
from urllib.parse import unquote

from pydantic import AfterValidator, BeforeValidator, Field, SecretStr, model_validator

from paceline_dispatcher.settings import tomlfile
from paceline_dispatcher.settings.addresses import Address, parse_address, parse_url
from paceline_dispatcher.settings.headers import parse_headers
from paceline_dispatcher.settings.policy import PolicySettings
from paceline_dispatcher.settings.tomlfile import (
    Bytes,
    Count,
    Duration,
    File,
    Number,
    Table,
    Timeout,
    Wait,
    Whole,
    word,
)
from paceline_planner import InputError, limits


def _network(value: str) -> str:
    try:
        return str(ipaddress.ip_network(value, strict=False))
    except ValueError:
        raise InputError(f"{value!r} is not an address or network; write it like 10.0.0.0/8") from None


def _request_path(value: str) -> str:
    if not re.fullmatch(r"/[!-~]*", value):
        raise InputError(f"{value!r} must start with / and have no spaces")
    return value


def _model_names(names: tuple[str, ...]) -> tuple[str, ...]:
    if not all(name and name.isprintable() for name in names):
        raise InputError("a model's name cannot be empty, or have control characters")
    return tuple(dict.fromkeys(names))


Listener = Annotated[Address, BeforeValidator(parse_address)]
Slots = Annotated[Count, AfterValidator(lambda slots: min(slots, limits.SLOTS))]
SpeedClass = Annotated[str, word("class", ("fast", "slow"))]


class BackendConfig(Table):
    url: Annotated[str, AfterValidator(parse_url)]
    label: SpeedClass | None = Field(None, alias="class")
    name: str | None = None
    slots: Slots | None = None
    drain: bool = False
    headers: Annotated[dict[str, SecretStr], BeforeValidator(parse_headers)] = {}  # noqa: RUF012
    models: Annotated[tuple[str, ...], AfterValidator(_model_names)] = ()  # if empty, the server is asked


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
    body_bytes: Bytes = 64 * 1024 * 1024  # only with an API, whose bodies are read whole. Some dozens of photographs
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
            return ssl.create_default_context(cafile=self.backend_ca)
        except OSError as error:
            raise InputError(f"tls.backend_ca: cannot load {self.backend_ca}: {error}") from None


class Config(PolicySettings):
    listen: Listener = Address("127.0.0.1", 8080)
    admin: Listener = Address("127.0.0.1", 8081)
    api: Annotated[str, word("api", ("openai",))] | None = None
    slots: Slots | None = None
    target: Duration | None = None  # for `objective`. It only sizes the fleet, and changes nothing in routing
    trusted_proxies: tuple[Annotated[str, AfterValidator(_network)], ...] = ()
    access_log: File | None = None
    backends: tuple[BackendConfig, ...] = ()
    timeouts: Timeouts = Timeouts()
    limits: Limits = Limits()
    health: Health = Health()
    tls: Tls = Tls()

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        urls = [backend.url for backend in self.backends]
        if len(set(urls)) < len(urls):
            raise InputError(f"backend {Counter(urls).most_common(1)[0][0]} is listed twice")
        if ".." in unquote(self.health.path or "") and any(url.count("/") > 2 and "://" in url for url in urls):
            raise InputError("health.path goes after a backend's path prefix, and cannot leave it with ..")
        if not self.api and any(backend.models for backend in self.backends):
            raise InputError('a backend\'s models need api = "openai", which paceline serve and envoy have')
        if self.listen == self.admin and self.listen.port:
            raise InputError(f"listen and admin are both {self.listen}; give them different ports")
        return self


def backend_entries(
    fast: Iterable[str] = (), slow: Iterable[str] = (), unlabelled: Iterable[str] = ()
) -> list[dict[str, str | None]]:
    groups = (("fast", fast), ("slow", slow), (None, unlabelled))
    return [{"url": url, "class": label} for label, urls in groups for url in urls]


def load(path: Path | None = None, overrides: Mapping[str, Any] | None = None) -> Config:
    """The file, if any, with `overrides` on top. Relative paths in the file start from its folder."""
    overrides = overrides or {}
    if path is None:
        config = tomlfile.validate(Config, overrides)
    else:
        config = tomlfile.load(Config, path, overrides)
        anchored: dict[str, Any] = {"tls": Tls(**{name: path.parent / file for name, file in config.tls if file})}
        if config.access_log not in (None, Path("-")) and "access_log" not in overrides:
            anchored["access_log"] = path.parent / str(config.access_log)
        config = config.model_copy(update=anchored)
    if not config.backends:
        fix = f"{path} has no backends; add [[backends]] with a url, or" if path else "there are no backends;"
        raise InputError(f"{fix} give --backend, --fast or --slow")
    if config.access_log and not config.access_log.parent.is_dir():
        raise InputError(f"access_log: the folder {config.access_log.parent} does not exist")
    config.tls.for_clients()
    if config.tls.backend_ca:
        config.tls.for_backends()
    return config
