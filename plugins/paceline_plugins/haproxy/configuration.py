"""HAProxy configuration: the lines that a user adds, and the whole file for `haproxy run`."""

import re
import ssl
from collections.abc import Mapping
from importlib.resources import files

from paceline_dispatcher.routing.backend import Endpoint
from paceline_dispatcher.settings.config import BackendConfig, Config
from paceline_dispatcher.settings.presets import PRESETS
from paceline_planner import InputError
from paceline_workers import LOAD_PATH

BACKEND = "fleet"


def for_plugin(config: Config) -> Config:
    """The Lua module has the paper's two policies, so auto means jsq."""
    goal = config.goal().settled(analytic=True)
    if not (goal.rule and goal.rule.analysed):
        raise InputError(f"inside HAProxy the policy is jiq or jsq; for {config.policy}, use paceline serve")
    unsupported = {
        "routing by model (api)": config.api,
        "access_log": config.access_log,
        "tls.certificate": config.tls.certificate,
        "this load_source": config.load_source in PRESETS,
        "a unix socket": any(b.url.startswith("unix:") for b in config.backends),
        "a path prefix in a backend's URL": any(b.url.count("/") > 2 for b in config.backends),
        "setting a backend's headers": any(b.headers for b in config.backends),
    }
    for name, value in unsupported.items():
        if value:
            raise InputError(f"{name} is not available here; use paceline serve, or attach to an HAProxy of your own")
    return config.model_copy(update={"policy": goal.policy})


def _quoted(text: object) -> str:
    if re.search(r"['\r\n]", str(text)):
        raise InputError(f"{str(text)!r} cannot be written into an HAProxy configuration")
    return f"'{text}'"


def _global_lines(socket: str) -> str:
    module = files("paceline_plugins.haproxy").joinpath("paceline.lua")
    return f"  lua-load {_quoted(module)}\n  stats socket {_quoted(socket)} mode 600 level admin\n"


def _backend_lines(name: str) -> str:
    if not re.fullmatch(r"[\w.:-]+", name, re.ASCII):
        raise InputError(f"{name!r} is not the name of an HAProxy backend")
    return (
        "  balance leastconn\n"
        f"  http-request set-var(txn.paceline) date(0,ms),lua.paceline({name})\n"
        f"  http-request set-var(txn.paceline) lua.paceline_count({name}) if {{ var(txn.paceline) -m str ? }}\n"
        f"  http-request lua.paceline_probe {name} if {{ var(txn.paceline) -m str ? }}\n"
        f"  http-response set-var(txn.paceline) lua.paceline_done({name}) if {{ var(txn.paceline_timed) -m found }}\n"
        "  use-server %[var(txn.paceline)] if TRUE\n"
    )


def lines_to_add(socket: str, backend: str) -> str:
    return (
        "# Add these lines to HAProxy's configuration, and reload it.\n"
        "# Servers whose names begin with fast or slow are taken to be so; the speed of others is learned.\n"
        f"global\n{_global_lines(socket)}backend {backend}\n{_backend_lines(backend)}"
    )


def server_name(endpoint: Endpoint, entry: BackendConfig) -> str:
    return f"{entry.label or 'server'}-{re.sub(r'[^0-9a-z.:]', '', endpoint.address)}-{endpoint.server_name}".replace(
        "%", ""
    )


def whole(config: Config, servers: Mapping[Endpoint, BackendConfig], socket: str, listener_fd: int) -> str:
    def ms(duration_s: float) -> str:
        return f"{max(1, min(round(duration_s * 1000), 2**31 - 1))}ms"

    def server(endpoint: Endpoint, entry: BackendConfig) -> str:
        checks = f"check inter {ms(config.health.interval)} fall 2"
        line = f"  server {server_name(endpoint, entry)} {endpoint.address} {checks}"
        if endpoint.tls:
            authorities = config.tls.backend_ca or ssl.get_default_verify_paths().cafile
            name = endpoint.server_name
            line += f" ssl verify required ca-file {_quoted(authorities)} sni str({name}) verifyhost {name}"
        return line + (" disabled\n" if entry.drain else "\n")

    times = config.timeouts
    untrusted = f" unless {{ src {' '.join(config.trusted_proxies)} }}" if config.trusted_proxies else ""
    return (
        f"global\n{_global_lines(socket)}  nbthread 1\n  hard-stop-after {ms(times.drain)}\n"
        f"defaults\n  mode http\n  timeout connect {ms(times.connect)}\n"
        f"  timeout http-request {ms(times.request_header)}\n"
        f"  timeout client {ms(times.idle)}\n  timeout server {ms(max(times.idle, times.reply_header))}\n"
        f"  timeout http-keep-alive {ms(times.keep_alive)}\n  timeout tunnel {ms(times.websocket_idle)}\n"
        "  retries 3\n  option redispatch 1\n  option forwardfor\n  http-reuse safe\n"
        f"listen {BACKEND}\n  bind fd@{listener_fd}\n"
        f"  http-request deny deny_status 404 if {{ path {LOAD_PATH} }}\n"
        f"  http-request del-header x-forwarded- -m beg{untrusted}\n"
        + _backend_lines(BACKEND)
        + (f"  option httpchk GET {_quoted(config.health.path)}\n" if config.health.path else "")
        + "".join(server(*pair) for pair in servers.items())
    )
