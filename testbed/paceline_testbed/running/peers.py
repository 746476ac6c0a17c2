"""Other balancers, configured as well as we know how: keep-alive, one thread, and the true weights and knees.

The untold ones get only the addresses.
"""

import json
import math
import os
import re
import subprocess
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from paceline_planner import Curve
from paceline_testbed.running import caddy, traefik
from paceline_testbed.running.processes import Processes, free_port, program, programs
from paceline_testbed.scenarios.contenders import ADAPTIVE, LEAST_TIME
from paceline_testbed.traces.nginx import ADVISED

QUEUE_S = 0.5  # how long a told HAProxy lets a request wait, if clients hang up
_ENVOY_FILTERS = "type.googleapis.com/envoy.extensions.filters"


class Server(NamedTuple):
    port: int
    curve: Curve = Curve(1.0)


def _program(peer: str) -> str:
    return re.split("[-/]", peer)[0]


def _has_least_time(nginx: str) -> bool:
    version = re.search(r"/(\d+)\.(\d+)", subprocess.run([nginx, "-v"], capture_output=True, text=True).stderr)
    return version is not None and tuple(map(int, version.groups())) >= (1, 31)


def binary(peer: str) -> str | None:
    if peer == LEAST_TIME:
        return next(filter(_has_least_time, programs("nginx")), None)
    return program(_program(peer))


def how_to_install(peer: str) -> str:
    if peer == LEAST_TIME:
        return "conda-forge, or nginx's own packages: it needs nginx 1.31 or later"
    sources = {"envoy": "Paceline's extra `envoy`", "traefik": "conda-forge, or Traefik's own releases"}
    return sources.get(_program(peer), "your system's package manager")


def _weighted(servers: Sequence[Server]) -> list[tuple[Server, int]]:
    """Quickest first, then the larger knee, so that ties and `balance first` favour those."""
    most = max(server.curve.capacity_per_s for server in servers)
    scale = 120 if len({server.curve for server in servers}) > 1 else 1
    ordered = sorted(servers, key=lambda server: (server.curve.service_s, -server.curve.knee))
    return [(server, max(1, round(scale * server.curve.capacity_per_s / most))) for server in ordered]


def haproxy_configuration(
    balance: str, port: int, servers: Sequence[Server], checks: bool, reuse: bool = True, queue_s: float | None = None
) -> str:
    lines = [
        f"  server s{i} 127.0.0.1:{server.port} weight {weight}"
        + (f" maxconn {server.curve.knee}" if balance == "first" or queue_s else "")
        + (" check inter 500 fall 1 rise 1 observe layer4 error-limit 1 on-error mark-down" if checks else "")
        for i, (server, weight) in enumerate(_weighted(servers))
    ]
    waiting_ms = min(math.ceil(1000 * (queue_s or 0)), 2**31 - 1)  # its longest time
    return (
        "global\n  nbthread 1\n  maxconn 8000\n"
        "defaults\n  mode http\n  timeout connect 5s\n  timeout client 300s\n  timeout server 300s\n"
        "  retries 3\n  option redispatch 1\n"
        + (f"  timeout queue {waiting_ms}ms\n  option abortonclose\n" if queue_s else "  timeout queue 300s\n")
        + ("  http-reuse always\n" if reuse else "  option http-server-close\n  option http-no-delay\n")
        + ("  retry-on conn-failure empty-response\n" if checks else "")
        + f"listen fleet\n  bind 127.0.0.1:{port}\n  balance {'random(2)' if balance == 'random' else balance}\n"
        + "\n".join(lines)
        + "\n"
    )


def nginx_command(processes: Processes, http: str, peer: str = "nginx") -> list[object]:
    """nginx in the foreground, with one worker and this inside its `http` block."""
    pid = processes.file("", ".pid")
    temporary = "".join(
        f"{kind}_temp_path {pid}.{kind};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    )
    user = "user root;" if os.geteuid() == 0 else ""  # its default user does not exist in a user namespace
    text = (
        f"{user} daemon off; master_process off; pid {pid}; error_log stderr; events {{ worker_connections 8000; }}\n"
        f"http {{ access_log off; keepalive_requests 100000000; {temporary}\n{http}\n}}\n"
    )
    return [binary(peer), "-e", "stderr", "-c", processes.file(text, ".conf")]


def _nginx(port: int, servers: Sequence[Server], log: Path | None, method: str = "least_conn") -> str:
    logging = f"access_log {log} timed;" if log else ""
    listed = "".join(f"server 127.0.0.1:{s.port} weight={weight} fail_timeout=1s; " for s, weight in _weighted(servers))
    return (
        f"log_format timed '{ADVISED}';\n"
        f"upstream fleet {{ {method}; {listed} keepalive 256; keepalive_requests 100000000; }}\n"
        f"server {{ listen 127.0.0.1:{port}; {logging} location / {{ proxy_pass http://fleet; proxy_http_version 1.1; "
        'proxy_set_header Connection ""; proxy_read_timeout 300s; } }'
    )


def _adaptive_concurrency(servers: Sequence[Server]) -> dict[str, object]:
    """Envoy's filter, told how many requests fill the fleet and how long one then takes.

    Left to measure that time, it admits three requests at once while it does. Without the bounds, its limit climbs to
    1,000 in a calm, and in an overload swings so widely that about a third of the capacity is lost.
    """
    knees = sum(server.curve.knee for server in servers)
    full_s = knees / sum(server.curve.capacity_per_s for server in servers)
    limit = {"concurrency_update_interval": f"{max(full_s, 0.1):.3f}s", "max_concurrency_limit": 3 * knees}
    # With a fixed value, Envoy never throttles the fleet in order to measure it.
    allowed = {"fixed_value": f"{max(2 * full_s, 0.001):.3f}s", "min_concurrency": knees}
    controller = {"concurrency_limit_params": limit, "min_rtt_calc_params": allowed}
    kind = f"{_ENVOY_FILTERS}.http.adaptive_concurrency.v3.AdaptiveConcurrency"
    return {"name": "adaptive", "typed_config": {"@type": kind, "gradient_controller_config": controller}}


def _envoy(port: int, servers: Sequence[Server], checks: bool, log: Path | None, adaptive: bool, http2: bool) -> str:
    def address(number: int) -> dict[str, object]:
        return {"address": {"socket_address": {"address": "127.0.0.1", "port_value": number}}}

    router = {"name": "router", "typed_config": {"@type": f"{_ENVOY_FILTERS}.http.router.v3.Router"}}
    route = {
        "cluster": "fleet",
        "timeout": "0s",
        "retry_policy": {"retry_on": "connect-failure,reset", "num_retries": 3},
    }
    host = {"name": "all", "domains": ["*"], "routes": [{"match": {"prefix": "/"}, "route": route}]}
    manager = {
        "@type": f"{_ENVOY_FILTERS}.network.http_connection_manager.v3.HttpConnectionManager",
        "stat_prefix": "fleet",
        "route_config": {"virtual_hosts": [host]},
        "http_filters": [_adaptive_concurrency(servers), router] if adaptive else [router],
    }
    if log:
        logger = {
            "@type": "type.googleapis.com/envoy.extensions.access_loggers.file.v3.FileAccessLog",
            "path": str(log),
        }
        manager["access_log"] = [{"name": "file", "typed_config": logger}]
    endpoints = [{"endpoint": address(s.port), "load_balancing_weight": weight} for s, weight in _weighted(servers)]
    check = {
        "timeout": "1s",
        "interval": "0.5s",
        "no_traffic_interval": "0.5s",
        "unhealthy_threshold": 1,
        "healthy_threshold": 1,
        "tcp_health_check": {},
    }
    cluster: dict[str, object] = {
        "name": "fleet",
        "lb_policy": "LEAST_REQUEST",  # an active_request_bias of 0, 2 or 8 does no better than the default
        "load_assignment": {"cluster_name": "fleet", "endpoints": [{"lb_endpoints": endpoints}]},
        "health_checks": [check] if checks else [],
    }
    if http2:
        options = "envoy.extensions.upstreams.http.v3.HttpProtocolOptions"
        chosen = {"@type": f"type.googleapis.com/{options}", "explicit_http_config": {"http2_protocol_options": {}}}
        cluster["typed_extension_protocol_options"] = {options: chosen}
    listener = {**address(port), "filter_chains": [{"filters": [{"name": "http", "typed_config": manager}]}]}
    return json.dumps({"static_resources": {"listeners": [listener], "clusters": [cluster]}})


async def start(
    processes: Processes,
    peer: str,
    servers: Sequence[Server],
    checks: bool = False,
    reuse: bool = True,
    log: Path | None = None,
    queue_s: float | None = None,
    http2: bool = False,
) -> tuple[int, int]:
    """Returns the port and the process id. `checks` adds health checks and retries, for fleets that change.

    Without `reuse`, HAProxy is set for streams: it opens a connection to a server for each request, and passes each
    piece on at once. `log` is a file for the access log. With `queue_s`, a told HAProxy is set for an overload:
    it keeps to the knees, refuses a request that has waited so long, and drops one whose client has left.
    With `http2`, Envoy speaks that to the servers.
    """
    port = free_port()
    if peer == "traefik":
        return port, await traefik.start(processes, port, [server.port for server in servers], checks, log)
    if peer == "caddy":
        return port, await caddy.start(processes, port, [server.port for server in servers], log)
    if peer.endswith("/unweighted"):  # equal weights are no weights, to both HAProxy and Envoy
        peer = peer.removesuffix("/unweighted")
        servers = [Server(server.port) for server in servers]
        queue_s = None
    command: list[object]
    if peer == "nginx":
        command = nginx_command(processes, _nginx(port, servers, log))
    elif peer == LEAST_TIME:
        untold = [Server(server.port) for server in servers]
        command = nginx_command(processes, _nginx(port, untold, log, "least_time last_byte inflight"), peer)
    elif peer in ("envoy", ADAPTIVE):
        config = processes.file(_envoy(port, servers, checks, log, peer == ADAPTIVE, http2), ".json")
        command = [binary(peer), "-c", config, "--concurrency", 1, "--disable-hot-restart", "-l", "error"]
        command += ["--file-flush-interval-msec", 200] if log else []
    else:
        text = haproxy_configuration(peer.partition("-")[2], port, servers, checks, reuse, queue_s)
        config = processes.file(text + ("  log stdout local0\n  option httplog\n" if log else ""))
        command = [binary(peer), "-db", "-f", config]
        if log:  # it opens no files itself
            command = ["sh", "-c", 'exec "$@" > "$0"', log, *command]
    child = processes.start(command)
    await processes.listening(child, port)
    return port, child.pid
