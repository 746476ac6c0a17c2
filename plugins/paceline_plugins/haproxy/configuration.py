"""HAProxy configuration: the lines that a user adds, and the whole file for `haproxy run`."""

import re
import ssl
from collections.abc import Mapping
from importlib.resources import files

from paceline_dispatcher.routing.fleet.backend import Endpoint
from paceline_dispatcher.settings.config import BackendConfig, Config
from paceline_dispatcher.settings.presets import PRESETS
from paceline_dispatcher.settings.tables import Timeouts
from paceline_planner import InputError
from paceline_plugins.hosts import HAPROXY, refuse_what_it_lacks
from paceline_workers import LOAD_PATH

BACKEND = "fleet"
_POLICIES = ("auto", "hold", "jiq", "jsq")  # that the Lua module has
_RECHECK_S = 0.5  # after a failed check, as in the dispatcher
_FORWARDED = "'(?i)^(forwarded$|x[-_]forwarded[-_])'"  # the headers that only a trusted proxy may set


def for_plugin(config: Config) -> Config:
    """Refuses what HAProxy would get wrong, or pass over."""
    refuse_what_it_lacks(config, HAPROXY)
    if config.goal().policy not in _POLICIES:
        raise InputError(
            f"inside HAProxy the policy is auto, hold, jiq or jsq; for {config.policy}, use paceline serve"
        )
    if config.goal().query:
        raise InputError("inside HAProxy there are two speed classes; for this query, use paceline serve")
    if config.load_source in PRESETS:
        raise InputError("this load_source is not available with HAProxy; use paceline serve")
    if config.load_source == "probe" and any(backend.url.startswith("https:") for backend in config.backends):
        raise InputError("HAProxy cannot probe https backends; leave out load_source, or use paceline serve")
    if config.timeouts.idle != config.timeouts.reply_header:
        raise InputError(
            "HAProxy has one limit on a backend's silence; give timeouts.idle and timeouts.reply_header the same value"
        )
    return config


def _quoted(text: object) -> str:
    if re.search(r"['\r\n]", str(text)):
        raise InputError(f"{str(text)!r} cannot be written into an HAProxy configuration")
    return f"'{text}'"


def _global_lines(socket: str) -> str:
    module = files("paceline_plugins.haproxy").joinpath("paceline.lua")
    return (
        # From 3.2, loading any Lua without this brings a warning. The value is the default, so other scripts are safe.
        "  .if version_atleast(3.2)\n    tune.lua.bool-sample-conversion pre-3.1-bug\n  .endif\n"
        f"  lua-load {_quoted(module)}\n  stats socket {_quoted(socket)} mode 600 level admin\n"
    )


def _ms(duration_s: float) -> int:
    return max(1, min(round(duration_s * 1000), 2**31 - 1))


def _backend_lines(name: str, waiting_s: float) -> str:
    if not re.fullmatch(r"[\w.:-]+", name, re.ASCII):
        raise InputError(f"{name!r} is not the name of an HAProxy backend")
    return (
        f"  balance leastconn\n  option redispatch 1\n  timeout queue {_ms(waiting_s)}ms\n"
        f"  http-request set-var(txn.paceline) date(0,ms),lua.paceline({name})\n"
        f"  http-request set-var(txn.paceline) lua.paceline_count({name}) if {{ var(txn.paceline) -m str ? }}\n"
        f"  http-request lua.paceline_probe {name} if {{ var(txn.paceline) -m str ? }}\n"
        "  http-response set-var-fmt(txn.paceline_queued) %Tw if { var(txn.paceline_timed) -m found }\n"
        f"  http-response set-var(txn.paceline) lua.paceline_done({name}) if {{ var(txn.paceline_timed) -m found }}\n"
        "  use-server %[var(txn.paceline)] if TRUE\n"
    )


def lines_to_add(socket: str, backend: str) -> str:
    return (
        "# Add these lines to HAProxy's configuration, and reload it.\n"
        "# If it sets timeout queue or tune.lua.bool-sample-conversion already, keep your own.\n"
        "# Servers whose names begin with fast or slow are taken to be so; the speed of others is learned.\n"
        f"global\n{_global_lines(socket)}backend {backend}\n{_backend_lines(backend, Timeouts().waiting)}"
    )


def server_name(endpoint: Endpoint, entry: BackendConfig) -> str:
    address = re.sub(r"[^0-9a-z.:]", "", endpoint.address)
    return f"{entry.label or 'server'}-{address}-{endpoint.server_name.replace('%', '')}"


def hosts_map(servers: Mapping[Endpoint, BackendConfig]) -> str:
    """The Host of each server's health check, which HAProxy sets only for a whole section."""
    return "".join(f"{server_name(endpoint, entry)} {endpoint.authority}\n" for endpoint, entry in servers.items())


def whole(config: Config, servers: Mapping[Endpoint, BackendConfig], socket: str, hosts: str, listener_fd: int) -> str:
    """`hosts` is the file that holds `hosts_map`."""

    def ms(duration_s: float) -> str:
        return f"{_ms(duration_s)}ms"

    def server(endpoint: Endpoint, entry: BackendConfig) -> str:
        line = f"  server {server_name(endpoint, entry)} {endpoint.address}"
        if endpoint.tls:
            authorities = config.tls.backend_ca or ssl.get_default_verify_paths().cafile or "@system-ca"
            name = endpoint.server_name
            line += f" ssl verify required ca-file {_quoted(authorities)} verifyhost {name}"
            line += f" sni str({name}) check-sni {name}"
        return line + (" disabled\n" if entry.drain else "\n")

    times = config.timeouts
    health = config.health
    recheck = ms(min(health.interval, _RECHECK_S))
    checks = f"check inter {ms(health.interval)} fastinter {recheck} downinter {recheck} fall 2 rise 1"
    # Out at the first refused connection. Otherwise leastconn, which likes empty servers, retries at other dead ones.
    checks += " observe layer4 error-limit 1 on-error mark-down"
    slow_start = f" slowstart {ms(health.slow_start)}" if health.slow_start else ""
    host = _quoted(f"%[srv_name,map({hosts})]")
    check_path = (
        f"  option httpchk\n  http-check send meth GET uri {_quoted(health.path)} ver HTTP/1.1 hdr Host {host}\n"
    )
    no_backend = f"  http-request lua.paceline_wait {BACKEND} {_ms(times.no_backend)} if {{ nbsrv({BACKEND}) eq 0 }}\n"
    trusted = "".join(f"  acl trusted src {network}\n" for network in config.trusted_proxies)  # a line has 64 words
    return (
        f"global\n{_global_lines(socket)}  nbthread 1\n  hard-stop-after {ms(times.drain)}\n"
        f"defaults\n  mode http\n  timeout connect {ms(times.connect)}\n  timeout check {ms(times.connect)}\n"
        f"  timeout http-request {ms(times.request_header)}\n"
        f"  timeout client {ms(times.idle)}\n  timeout server {ms(times.reply_header)}\n"
        f"  timeout http-keep-alive {ms(times.keep_alive)}\n  timeout tunnel {ms(times.websocket_idle)}\n"
        "  retries 3\n  option forwardfor\n  http-reuse safe\n"
        f"listen {BACKEND}\n  bind fd@{listener_fd}\n"
        f"  http-request deny deny_status 404 if {{ path {LOAD_PATH} }}\n"
        f"{trusted}  http-request del-header {_FORWARDED} -m reg{' unless trusted' * bool(trusted)}\n"
        + (no_backend if times.no_backend else "")
        + _backend_lines(BACKEND, times.waiting)
        + (check_path if health.path else "")
        + f"  default-server {checks}{slow_start}\n"
        + "".join(server(*pair) for pair in servers.items())
    )
