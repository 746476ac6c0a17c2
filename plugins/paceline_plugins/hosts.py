"""Which settings each host acts on. Any other would do nothing there, and is refused."""

from collections.abc import Iterator
from typing import NamedTuple

from paceline_dispatcher.settings.config import Config
from paceline_dispatcher.settings.policy import PolicySettings
from paceline_dispatcher.settings.tomlfile import Table
from paceline_planner import InputError

# What a backend's URL can have, named like keys.
_SOCKET, _PREFIX, _H2C = "a unix socket", "a path prefix in a backend's URL", "a URL with h2c://"
_K8S = "a URL with k8s://"
_LISTENERS = "more than one address in listen"
_OWN_WAY = {
    "pools": "decides which requests go to which service",
    "sticky": "keeps sessions",
    "backup": "fails over",
    "traffic": "splits traffic",
    "control": "is reloaded and upgraded",
}


class Host(NamedTuple):
    name: str
    keys: frozenset[str]  # as `_given` names them


def _keys(words: str, *more: str) -> frozenset[str]:
    return frozenset((*words.split(), *more))


_ANY = _keys("slots timeouts.probe timeouts.no_backend health.slow_start", *PolicySettings.model_fields)
_CHECKING = _keys(
    "target url label timeouts.connect timeouts.waiting limits.report_bytes health.path health.interval "
    "health.resolve_interval tls.backend_ca"
)
_EJECTING = _keys("limits.waiting health.back_off health.longest_back_off")
_PROXY = _keys(
    "listen admin trusted_proxies name drain timeouts.request_header timeouts.reply_header timeouts.idle "
    "timeouts.keep_alive timeouts.websocket_idle timeouts.drain"
)
_PICKER = _keys(
    "api models priorities access_log state share tls.certificate tls.key limits.header_bytes limits.header_count "
    "limits.body_bytes limits.retries health.grpc http2 client_key",
    _H2C,
    _K8S,
)

HAPROXY = Host("HAProxy", _ANY | _CHECKING | _PROXY)
ATTACHED_ENVOY = Host("an Envoy of your own", HAPROXY.keys | _EJECTING | _PICKER)
ENVOY = Host("Envoy", ATTACHED_ENVOY.keys | {"limits.connections"})
CLIENT = Host("a client library", _ANY | _CHECKING | _EJECTING | {_PREFIX})
RAY = Host("Ray Serve", _ANY | _EJECTING)


def _given(config: Config) -> Iterator[str]:
    """The keys that were set to something. Those of a table have its name before them, and a backend's stand alone."""
    for table in (config, *config.backends):
        for key, value in table:
            if isinstance(value, Table):
                yield from (f"{key}.{inner}" for inner in sorted(value.model_fields_set))
            elif (value or (key, value) == ("traffic", 0)) and key in table.model_fields_set and key != "backends":
                yield key
    if len(config.listen) > 1:
        yield _LISTENERS
    for backend in config.backends:
        if backend.url.startswith("k8s:"):
            yield _K8S
        if backend.url.startswith("h2c:"):
            yield _H2C
        if backend.url.startswith("unix:"):
            yield _SOCKET
        elif backend.url.count("/") > 2:
            yield _PREFIX


def refuse_what_it_lacks(config: Config, host: Host) -> None:
    for key in _given(config):
        if key not in host.keys:
            which = f", which {_OWN_WAY[key]} in its own way" if key in _OWN_WAY else ""
            or_envoy = " or paceline envoy" * (key in ATTACHED_ENVOY.keys)
            raise InputError(f"{key} is not available with {host.name}{which}; use paceline serve{or_envoy}")
