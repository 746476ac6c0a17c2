"""The dispatcher's settings. docs/configuration.md lists them for users."""

import ipaddress
from collections import Counter
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any, Self
from urllib.parse import unquote

from pydantic import AfterValidator, BeforeValidator, Field, PlainSerializer, PlainValidator, SecretStr, model_validator

from paceline_dispatcher.settings import tomlfile, traffic
from paceline_dispatcher.settings.addresses import (
    SOCKET_PATH_BYTES,
    Address,
    Listener,
    parse_address,
    parse_listeners,
    parse_url,
)
from paceline_dispatcher.settings.headers import parse_headers
from paceline_dispatcher.settings.policy import PolicySettings
from paceline_dispatcher.settings.pools import (
    DEFAULT,
    NONE,
    Claim,
    ClientKey,
    HasHeaders,
    Hosts,
    Paths,
    PoolName,
    Sticky,
)
from paceline_dispatcher.settings.priorities import Priority
from paceline_dispatcher.settings.store import StoreUrl, parse_store
from paceline_dispatcher.settings.tables import Health, Limits, Timeouts
from paceline_dispatcher.settings.tls import Tls
from paceline_dispatcher.settings.tomlfile import (
    Count,
    Duration,
    File,
    Table,
    word,
)
from paceline_dispatcher.settings.traffic import Traffic
from paceline_planner import InputError, limits


def _network(value: str) -> str:
    if "%" in value:
        raise InputError(f"{value!r} has a zone, which a trusted network cannot have; write it like fe80::/64")
    try:
        return str(ipaddress.ip_network(value, strict=False))
    except ValueError:
        raise InputError(f"{value!r} is not an address or network; write it like 10.0.0.0/8") from None


def _model_names(names: tuple[str, ...]) -> tuple[str, ...]:
    if not all(name and name.isprintable() for name in names):
        raise InputError("a model's name cannot be empty, or have control characters")
    return tuple(dict.fromkeys(names))


_FOR_CLIENTS = {  # these apply before a request's pool is known
    "timeouts": {"request_header", "keep_alive", "drain"},
    "limits": {"header_bytes", "header_count", "connections"},
    "tls": {"certificate", "key", "certificates", "client_ca"},
}

Listeners = Annotated[tuple[Listener, ...], PlainValidator(parse_listeners)]
Share = Annotated[StoreUrl, PlainValidator(parse_store), PlainSerializer(str, when_used="json")]
Slots = Annotated[Count, AfterValidator(lambda slots: min(slots, limits.SLOTS))]
Api = Annotated[str, word("api", ("openai", NONE)), AfterValidator(lambda api: None if api == NONE else api)]
SpeedClass = Annotated[str, word("class", ("fast", "slow"))]


class BackendConfig(Table):
    url: Annotated[str, AfterValidator(parse_url)]
    label: SpeedClass | None = Field(None, alias="class")
    name: str | None = None
    slots: Slots | None = None
    drain: bool = False
    backup: bool = False
    http2: bool | None = None
    traffic: Traffic = None
    headers: Annotated[dict[str, SecretStr], BeforeValidator(parse_headers)] = {}  # noqa: RUF012
    models: Annotated[tuple[str, ...], AfterValidator(_model_names)] = ()  # if empty, the server is asked

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.url.startswith("h2c:") and self.http2 is False:
            raise InputError("h2c:// is HTTP/2; for HTTP/1.1 write http://")
        if self.backup and self.traffic is not None:
            raise InputError("a backup cannot have traffic, since it gets requests only while no other can serve")
        return self

    @property
    def speaks_http2(self) -> bool:
        return self.http2 or self.url.startswith("h2c:")


class BackendsSettings(PolicySettings):
    """The keys that a pool may set for itself."""

    api: Api | None = None
    slots: Slots | None = None
    target: Duration | None = None  # for `objective`. It only sizes the fleet, and changes nothing in routing
    sticky: Sticky | None = None
    client_key: ClientKey | None = None
    backends: tuple[BackendConfig, ...] = ()
    timeouts: Timeouts = Timeouts()
    limits: Limits = Limits()
    health: Health = Health()
    tls: Tls = Tls()


class PoolConfig(BackendsSettings):
    name: PoolName
    hosts: Hosts = ()
    paths: Paths = ()
    has_headers: HasHeaders = {}  # noqa: RUF012

    @model_validator(mode="after")
    def _sets_only_its_own(self) -> Self:
        for table, keys in _FOR_CLIENTS.items():
            for key in sorted(keys & getattr(self, table).model_fields_set):
                raise InputError(f"{table}.{key} holds for all pools; move it to the top-level [{table}]")
        if not self.backends:
            raise InputError(f"the pool {self.name} has no backends; add [[pools.backends]] with a url")
        limits.at_most("pairs of a host and a path", len(self.hosts) * len(self.paths), limits.CLAIMS)
        return self

    def claims(self) -> set[Claim]:
        return Claim.each(self.hosts, self.paths, self.has_headers)


class Config(BackendsSettings):
    listen: Listeners = (Listener(Address("127.0.0.1", 8080)),)
    admin: Annotated[Address, BeforeValidator(parse_address)] = Address("127.0.0.1", 8081)
    control: File | None = None
    state: File | None = None
    share: Share | None = None
    trusted_proxies: tuple[Annotated[str, AfterValidator(_network)], ...] = ()
    proxy_protocol: bool = False
    access_log: File | None = None
    pools: tuple[PoolConfig, ...] = ()
    priorities: tuple[Priority, ...] = ()

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        self._check_listeners()
        limits.at_most("pools", len(self.pools), limits.POOLS)
        self.claims()
        limits.at_most("rules of priority", len(self.priorities), limits.PRIORITIES)
        by_pool = self.by_pool()
        rules = (settings.goal().rule for settings in by_pool.values())
        if self.priorities and all(rule and not rule.holds for rule in rules):
            raise InputError("priorities would do nothing, since the policy sends every request at once; use auto")
        for name, settings in by_pool.items():
            try:
                settings.check_backends()
            except InputError as error:
                raise InputError(f"pool {name}: {error}" if self.pools else str(error)) from None
        return self

    @property
    def listeners(self) -> list[Listener]:
        """Each knows whether it has TLS."""
        return [Listener(address, self.tls.serves if tls is None else tls) for address, tls in self.listen]

    @property
    def address(self) -> Address:
        """The first that it listens on."""
        return self.listen[0].address

    def _check_listeners(self) -> None:
        addresses = [address for address, _ in self.listen if address.port]
        if self.admin in addresses:
            raise InputError(f"listen and admin are both {self.admin}; give them different ports")
        if len(set(addresses)) < len(addresses):
            raise InputError(f"listen has {Counter(addresses).most_common(1)[0][0]} twice")
        secure = [listener for listener in self.listeners if listener.tls]
        if secure and not self.tls.serves:
            raise InputError(f"listen has {secure[0]}, which needs tls.certificate")
        if self.tls.serves and not secure:
            raise InputError("the certificate would do nothing, since listen has only http://; write https://")
        if self.proxy_protocol and not self.trusted_proxies:
            raise InputError("proxy_protocol needs trusted_proxies, since only they may name a client")

    def check_backends(self) -> None:
        if self.health.path and self.health.grpc is not None:
            raise InputError("give health.path or health.grpc, not both")
        rule = self.goal().rule
        if rule and not rule.takes_d:
            for key in (key for key in ("d", "d_fast", "d_slow") if getattr(self, key) is not None):
                raise InputError(f"{key} would do nothing, since the policy {self.policy} samples no backends")
        urls = [backend.url for backend in self.backends]
        if len(set(urls)) < len(urls):
            raise InputError(f"backend {Counter(urls).most_common(1)[0][0]} is listed twice")
        traffic.check([backend.traffic for backend in self.backends])
        if ".." in unquote(self.health.path or "") and any(url.count("/") > 2 and "://" in url for url in urls):
            raise InputError("health.path goes after a backend's path prefix, and cannot leave it with ..")
        if not self.api and any(backend.models for backend in self.backends):
            raise InputError('a backend\'s models need api = "openai", which paceline serve and envoy have')

    def claims(self) -> dict[Claim, str]:
        """Which pool takes which requests."""
        found = {Claim("", ()): DEFAULT} if self.backends or not self.pools else {}
        names = set(found.values())
        for pool in self.pools:
            if pool.name in names:
                top = "; the top-level backends are that pool" * (pool.name == DEFAULT and bool(self.backends))
                raise InputError(f"two pools are named {pool.name}{top}")
            names.add(pool.name)
            for claim in sorted(pool.claims()):
                if found.setdefault(claim, pool.name) != pool.name:
                    advice = "change hosts, paths or has_headers"
                    raise InputError(f"the pools {found[claim]} and {pool.name} both take {claim}; {advice}")
            limits.at_most("pairs of a host and a path", len(found), limits.CLAIMS)
        return found

    def by_pool(self) -> dict[str, "Config"]:
        """Each as if it were the only one. What a pool does not set, even within a table, it has from the top level."""
        top = self.model_copy(update={"pools": ()})
        found = {DEFAULT: top} if self.backends or not self.pools else {}
        for pool in self.pools:
            own = {key: getattr(pool, key) for key in pool.model_fields_set & BackendsSettings.model_fields.keys()}
            for key, table in own.items():
                if isinstance(table, Table):
                    own[key] = getattr(top, key).model_copy(
                        update={k: getattr(table, k) for k in table.model_fields_set}
                    )
            found[pool.name] = top.model_copy(update=own)
        return found


def backend_entries(
    fast: Iterable[str] = (), slow: Iterable[str] = (), unlabelled: Iterable[str] = ()
) -> list[dict[str, str | None]]:
    groups = (("fast", fast), ("slow", slow), (None, unlabelled))
    return [{"url": url, "class": label} for label, urls in groups for url in urls]


def _anchored(config: Config, folder: Path, overrides: Mapping[str, Any]) -> Config:
    in_pools = (pool.model_copy(update={"tls": pool.tls.from_folder(folder)}) for pool in config.pools)
    files = {key: getattr(config, key) for key in ("access_log", "control", "state") if key not in overrides}
    moved = {key: folder / file for key, file in files.items() if file not in (None, Path("-"))}
    return config.model_copy(update={"tls": config.tls.from_folder(folder), "pools": tuple(in_pools), **moved})


def _check_files(config: Config, path: Path | None) -> None:
    others = config.tls.files() | ({path: "the configuration"} if path else {})
    taken = {file.resolve(): name for file, name in others.items()}
    for key in ("access_log", "control", "state"):
        if file := getattr(config, key):
            if not file.parent.is_dir():
                raise InputError(f"{key}: the folder {file.parent} does not exist")
            if taken.setdefault(file.resolve(), key) != key:
                raise InputError(f"{key}: {file} is {taken[file.resolve()]} already; choose another file")
    if config.state and config.state.exists() and not config.state.is_file():
        raise InputError(f"state: {config.state} is not a plain file")
    if config.control and len(bytes(config.control)) > SOCKET_PATH_BYTES:
        raise InputError(f"control: {config.control} is too long; a socket's path may have {SOCKET_PATH_BYTES} bytes")
    config.tls.for_clients()
    for settings in config.by_pool().values():
        if settings.tls.backend_ca or settings.tls.backend_certificate or settings.tls.backend_key:
            settings.tls.for_backends()


def load(path: Path | None = None, overrides: Mapping[str, Any] | None = None) -> Config:
    """The file, if any, with `overrides` on top. Relative paths in the file start from its folder."""
    overrides = overrides or {}
    if path is None:
        config = tomlfile.validate(Config, overrides)
    else:
        config = _anchored(tomlfile.load(Config, path, overrides), path.parent, overrides)
    if not (config.backends or config.pools):
        fix = f"{path} has no backends; add [[backends]] with a url, or" if path else "there are no backends;"
        raise InputError(f"{fix} give --backend, --fast or --slow")
    _check_files(config, path)
    return config
