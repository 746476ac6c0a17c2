"""Envoy's configuration, for `envoy run` and for `envoy attach` to print. No I/O but reading a certificate."""

import ipaddress
import json
import ssl
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import yaml

from paceline_dispatcher.settings.addresses import Address, service_in
from paceline_dispatcher.settings.config import Config
from paceline_planner import InputError
from paceline_plugins.envoy import protocol
from paceline_plugins.envoy.protocol import BALANCING, DESTINATION, SERVED_BY
from paceline_workers import LOAD_PATH

Json = dict[str, Any]

PICKER, FLEET, GRPC_FLEET = "paceline", "fleet", "fleet-grpc"  # clusters
_ANSWER_S = 0.25  # after this Envoy chooses by itself. For a request in its queue, the picker asks for more time
_MODEL_ANSWER_S = 2.0  # a large body takes time to show, and Envoy's own choice may lack the model
_PICKER_CHECK_S = 0.5  # two missed checks spare requests even that wait
_PICKER_LOST_CHECKS = 4  # with a ping unanswered for that long, Envoy lets go of the requests in the picker's queue
_UNLIMITED = 1_000_000  # Envoy's own limits are 1,024 requests and connections for a cluster
_BUFFER_BYTES = 1 << 20  # Envoy's default
_LARGEST_HEAD_KB = 8192  # that Envoy allows
_NEVER_ARRIVED = "connect-failure,refused-stream,reset-before-request"
_IDEMPOTENT = "GET|HEAD|PUT|DELETE|OPTIONS|TRACE"
_FORWARDED = ("forwarded", "x-forwarded-for", "x-forwarded-host", "x-forwarded-port", "x-forwarded-proto")
_TO_ADD = f"""\
# A whole configuration for Envoy 1.40, which runs as it is. To add Paceline to one of your own, take:
#   the filter ext_proc, which goes just before the router and is for the fleet's routes alone, and the access log;
#   the cluster {PICKER}, which is the picker;
#   the load_balancing_policy of the cluster {FLEET}, whose endpoints must be the picker's backends.
# Give your routes a retry_policy, and a timeout that allows for streams. Never make a header an override_host_source:
# with the picker down, clients would choose their own backend.
"""


def _typed(kind: str, **fields: object) -> Json:
    return {"@type": f"type.googleapis.com/envoy.{kind}", **fields}


def _extension(name: str, kind: str, /, **fields: object) -> Json:
    return {"name": name, "typed_config": _typed(f"extensions.{kind}", **fields)}


def _duration(seconds: float) -> str:
    return f"{max(seconds, 0.001):.3f}".rstrip("0").rstrip(".") + "s"


def _socket(address: Address) -> Json:
    return {"socket_address": {"address": address.host, "port_value": address.port}}


def _is_ip(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True


# Clusters.


def _cluster(name: str, endpoints: Sequence[tuple[Address, Json]], config: Config, http2: Json | None) -> Json:
    members = [{"endpoint": {"address": _socket(address)}, **more} for address, more in endpoints]
    limits = dict.fromkeys(("max_connections", "max_pending_requests", "max_requests", "max_retries"), _UNLIMITED)
    cluster: Json = {
        "name": name,
        "connect_timeout": _duration(config.timeouts.connect),
        "load_assignment": {"cluster_name": name, "endpoints": [{"lb_endpoints": members}]},
        "circuit_breakers": {"thresholds": [limits]},
    }
    if not all(_is_ip(address.host) for address, _ in endpoints):
        resolver = "network.dns_resolver.getaddrinfo.v3.GetAddrInfoDnsResolverConfig"  # as the picker resolves
        lookups = {
            "dns_lookup_family": "ALL",
            "dns_refresh_rate": _duration(max(config.health.resolve_interval, 0.01)),
            "typed_dns_resolver_config": _extension("getaddrinfo", resolver),
        }
        cluster["cluster_type"] = _extension("envoy.cluster.dns", "clusters.dns.v3.DnsCluster", **lookups)
    if http2 is not None:
        options = "extensions.upstreams.http.v3.HttpProtocolOptions"
        chosen = _typed(options, explicit_http_config={"http2_protocol_options": http2})
        cluster["typed_extension_protocol_options"] = {f"envoy.{options}": chosen}
    return cluster


def _check(interval_s: float, timeout_s: float, **how: object) -> Json:
    return {
        "interval": _duration(interval_s),
        "no_traffic_interval": _duration(interval_s),
        "timeout": _duration(timeout_s),
        "unhealthy_threshold": 2,
        "healthy_threshold": 1,
        **how,
    }


def _upstream_tls(http2: bool, validation: Json | None = None, **more: object) -> Json:
    common: Json = {"alpn_protocols": ["h2" if http2 else "http/1.1"]}
    common["tls_params"] = {"tls_maximum_protocol_version": "TLSv1_3"}
    if validation:
        common["validation_context"] = validation
    return _extension("tls", "transport_sockets.tls.v3.UpstreamTlsContext", common_tls_context=common, **more)


def _verified(host: str, config: Config, http2: bool) -> Json:
    authorities = config.tls.backend_ca or ssl.get_default_verify_paths().cafile
    if authorities is None:
        raise InputError("this system has no file of certificate authorities; give one as tls.backend_ca")
    name = {"san_type": "IP_ADDRESS" if _is_ip(host) else "DNS", "matcher": {"exact": host}}
    validation = {"trusted_ca": _file(Path(authorities)), "match_typed_subject_alt_names": [name]}
    tls = _upstream_tls(http2, validation, sni="" if _is_ip(host) else host)
    return {"name": host, "match": {"tls": host}, "transport_socket": tls}


def _file(path: Path) -> Json:
    return {"filename": str(path.absolute())}


def _policy(name: str, kind: str, **fields: object) -> Json:
    extension = _extension(name, f"load_balancing_policies.{name}.v3.{kind}", **fields)
    return {"policies": [{"typed_extension_config": extension}]}


def follows_pods(config: Config) -> bool:
    return any(service_in(backend.url) for backend in config.backends)


def _wherever_told(name: str, config: Config, http2: bool) -> Json:
    """For an Envoy that does not know the pods, and so has nowhere to go without the picker."""
    cluster = _cluster(name, [], config, {} if http2 else None)
    del cluster["load_assignment"]
    told = {"metadata_key": {"key": BALANCING, "path": [{"key": DESTINATION}]}}
    return cluster | {"type": "ORIGINAL_DST", "lb_policy": "CLUSTER_PROVIDED", "original_dst_lb_config": told}


def _fleet(name: str, config: Config, http2: bool, pods: Sequence[Address] | None) -> Json:
    if pods is None and follows_pods(config):
        return _wherever_told(name, config, http2)
    endpoints: list[tuple[Address, Json]] = [(pod, {}) for pod in pods or ()]
    secured = {}
    for url in (urlsplit(each.url) for each in config.backends if not (each.drain or service_in(each.url))):
        address = Address(url.hostname or "", url.port or 0)
        more = {}
        if url.scheme == "https":
            secured[address.host] = _verified(address.host, config, http2)
            more["metadata"] = {"filter_metadata": {"envoy.transport_socket_match": {"tls": address.host}}}
        endpoints.append((address, more))
    cluster = _cluster(name, endpoints, config, {} if http2 else None)
    if secured:
        cluster["transport_socket_matches"] = list(secured.values())
    cluster["load_balancing_policy"] = _policy(
        "override_host",
        "OverrideHost",
        override_host_sources=[{"metadata": {"key": BALANCING, "path": [{"key": DESTINATION}]}}],
        selected_host_key={"key": BALANCING, "path": [{"key": SERVED_BY}]},
        fallback_policy=_policy("least_request", "LeastRequest"),
    )
    cluster["outlier_detection"] = {"max_ejection_percent": 50}  # only Envoy's own choices heed this
    return cluster


def clusters(
    config: Config, picker: Address, picker_tls: bool = False, pods: Sequence[Address] | None = None
) -> list[Json]:
    """The fleet stands twice, since gRPC needs HTTP/2 and other backends may not have it.

    `pods` are those of the `k8s://` backends, for an Envoy that is kept up to date with them.
    """
    pings = {"interval": _duration(_PICKER_CHECK_S), "timeout": _duration(_PICKER_LOST_CHECKS * _PICKER_CHECK_S)}
    own = _cluster(PICKER, [(picker, {})], config, http2={"connection_keepalive": pings})
    own["health_checks"] = [
        _check(_PICKER_CHECK_S, 2 * _PICKER_CHECK_S, grpc_health_check={"service_name": protocol.LIVENESS})
    ]
    own["common_lb_config"] = {"healthy_panic_threshold": {"value": 0}}
    if picker_tls:
        own["transport_socket"] = _upstream_tls(http2=True)
    only_http2 = any(backend.speaks_http2 for backend in config.backends)  # `launch` refuses a mixture
    return [own, _fleet(FLEET, config, only_http2, pods), _fleet(GRPC_FLEET, config, True, pods)]


# The listener.


def _ext_proc(config: Config) -> Json:
    return _extension(
        protocol.FILTER,
        "filters.http.ext_proc.v3.ExternalProcessor",
        grpc_service={"envoy_grpc": {"cluster_name": PICKER}},
        failure_mode_allow=True,
        message_timeout=_duration(_MODEL_ANSWER_S if config.api else _ANSWER_S),
        max_message_timeout=_duration(protocol.LONGEST_HOLD_S),
        allow_mode_override=True,
        # Saves a round trip at each reply, but rules out the override by which a request's model is read.
        send_body_without_waiting_for_header_response=not config.api,
        allow_content_length_header=True,  # or every body would go on in chunks, which some servers cannot read
        processing_mode={
            "request_body_mode": "STREAMED",
            "request_trailer_mode": "SEND",
            "response_body_mode": "STREAMED",
            "response_trailer_mode": "SEND",
        },
        request_attributes=[protocol.CLIENT],
        response_attributes=[protocol.ATTEMPTS, protocol.DETAILS],
        metadata_options={
            "forwarding_namespaces": {"untyped": [BALANCING, protocol.SUBSET_HINT]},
            "receiving_namespaces": {"untyped": [BALANCING]},
        },
    )


def _broken_replies() -> Json:
    """The filter does not say whether the backend or the client broke off a reply. This log does."""
    service = {"envoy_grpc": {"cluster_name": PICKER}}
    common = {"log_name": PICKER, "grpc_service": service, "buffer_size_bytes": 0}
    log = _extension(PICKER, "access_loggers.grpc.v3.HttpGrpcAccessLogConfig", common_config=common)
    return log | {"filter": {"response_flag_filter": {"flags": ["UC", "UR", "UPE"]}}}


def _routes(config: Config) -> list[Json]:
    def route(cluster: str, retry_on: str, match: Json, **more: object) -> Json:
        retries = {
            "retry_on": retry_on,
            "num_retries": config.limits.retries,
            "per_try_timeout": _duration(config.timeouts.reply_header),
            "retry_back_off": {"base_interval": "0.001s"},
            "retry_host_predicate": [_extension("others", "retry.host.previous_hosts.v3.PreviousHostsPredicate")],
            "host_selection_retry_max_attempts": 10,
        }
        action = {"cluster": cluster, "timeout": "0s", "retry_policy": retries, **more}
        return {"match": {"prefix": "/", **match}, "route": action}

    def header(name: str, pattern: str) -> Json:
        return {"headers": [{"name": name, "string_match": {"safe_regex": {"regex": pattern}}}]}

    socket_idle = _duration(config.timeouts.websocket_idle)
    return [
        {"match": {"path": LOAD_PATH, "case_sensitive": False}, "direct_response": {"status": 404}},
        route(GRPC_FLEET, _NEVER_ARRIVED, {"grpc": {}}),
        route(FLEET, _NEVER_ARRIVED, header("upgrade", "(?i)websocket"), idle_timeout=socket_idle),
        route(FLEET, f"{_NEVER_ARRIVED},reset", header(":method", _IDEMPOTENT)),
        route(FLEET, _NEVER_ARRIVED, {}),
    ]


def _manager(config: Config, trusted: bool) -> Json:
    times = config.timeouts
    host = {"name": FLEET, "domains": ["*"], "request_headers_to_remove": [DESTINATION], "routes": _routes(config)}
    forgetting = _extension(
        "forget",
        "http.early_header_mutation.header_mutation.v3.HeaderMutation",
        mutations=[{"remove": name} for name in _FORWARDED],
    )
    return _extension(
        "http",
        "filters.network.http_connection_manager.v3.HttpConnectionManager",
        stat_prefix=FLEET,
        use_remote_address=True,
        **({"xff_num_trusted_hops": 1} if trusted else {"early_header_mutation_extensions": [forgetting]}),
        max_request_headers_kb=min(-(-config.limits.header_bytes // 1024), _LARGEST_HEAD_KB),
        request_headers_timeout=_duration(times.request_header),
        stream_idle_timeout=_duration(max(times.idle, times.reply_header, times.waiting) + 1),
        common_http_protocol_options={
            "idle_timeout": _duration(times.keep_alive),
            "max_headers_count": config.limits.header_count,
        },
        http_protocol_options={"accept_http_10": True, "default_host_for_http_10": "localhost"},
        upgrade_configs=[{"upgrade_type": "websocket"}],
        http_filters=[_ext_proc(config), _extension("envoy.filters.http.router", "filters.http.router.v3.Router")],
        access_log=[_broken_replies()],
        route_config={"virtual_hosts": [host]},
    )


def listener(config: Config, address: Address, tls: bool) -> Json:
    chains: list[Json] = [{"filters": [_manager(config, trusted=False)]}]
    if config.trusted_proxies:
        networks = map(ipaddress.ip_network, config.trusted_proxies)
        ranges = [{"address_prefix": str(n.network_address), "prefix_len": n.prefixlen} for n in networks]
        chains.append({"filter_chain_match": {"source_prefix_ranges": ranges}, "filters": [_manager(config, True)]})
    if tls and (certificate := config.tls.certificate):
        pair = {"certificate_chain": _file(certificate), "private_key": _file(config.tls.key or certificate)}
        common = {"tls_certificates": [pair], "alpn_protocols": ["h2", "http/1.1"]}
        name = f"tls-{zlib.crc32(certificate.read_bytes())}"  # Envoy reads the files again only if something changes
        secured = _extension(name, "transport_sockets.tls.v3.DownstreamTlsContext", common_tls_context=common)
        chains = [chain | {"transport_socket": secured} for chain in chains]
    return {
        "name": FLEET,
        "address": _socket(address),
        "enable_reuse_port": False,  # or a second Envoy would silently take half of the clients
        "per_connection_buffer_limit_bytes": config.limits.body_bytes if config.api else _BUFFER_BYTES,
        "filter_chains": chains,
    }


# Whole files.


def bootstrap(config: Config, admin_socket: Path, listeners_file: Path, clusters_file: Path) -> Json:
    """Envoy watches the two files, and takes on new ones without losing a request."""
    limit = _extension(
        "envoy.resource_monitors.global_downstream_max_connections",
        "resource_monitors.downstream_connections.v3.DownstreamConnectionsConfig",
        max_active_downstream_connections=config.limits.connections,
    )
    return {
        "node": {"id": PICKER, "cluster": PICKER},
        "overload_manager": {"resource_monitors": [limit]},
        "admin": {"address": {"pipe": {"path": str(admin_socket)}}, "ignore_global_conn_limit": True},
        "dynamic_resources": {
            "lds_config": {"path_config_source": {"path": str(listeners_file)}},
            "cds_config": {"path_config_source": {"path": str(clusters_file)}},
        },
    }


def watched(kind: str, resources: Sequence[Json]) -> Json:
    return {"resources": [_typed(f"config.{kind.lower()}.v3.{kind}", **resource) for resource in resources]}


def to_add(config: Config, picker: Address) -> str:
    reachable = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(picker.host, picker.host)
    resources = {
        "listeners": [listener(config, Config().address, tls=False)],
        "clusters": clusters(config, Address(reachable, picker.port), config.tls.certificate is not None),
    }
    unshared = json.loads(json.dumps({"static_resources": resources}))  # or repeated parts would become aliases
    return _TO_ADD + str(yaml.safe_dump(unshared, sort_keys=False, default_flow_style=None, width=110))
