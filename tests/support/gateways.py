"""Envoy set up as each Kubernetes gateway sets it for an InferencePool. None of it comes from what `attach` prints."""

import yaml

from paceline_dispatcher.settings.addresses import Address
from paceline_plugins.envoy.protocol import BALANCING, DESTINATION, FILTER, SERVED_BY, SUBSET_HINT
from support.envoy import hint_from_header, start_envoy

LARGEST_MESSAGE = 64 * 1024  # that some gateways take from a picker, by the Inference Extension's own picker
_PICKER = {"envoy_grpc": {"cluster_name": "picker"}}


def _typed(kind, **fields):
    return {"@type": f"type.googleapis.com/envoy.extensions.{kind}", **fields}


def _extension(name, kind, **fields):
    return {"name": name, "typed_config": _typed(kind, **fields)}


def _socket(address):
    return {"socket_address": {"address": address.host, "port_value": address.port}}


def _cluster(name, addresses, **more):
    members = [{"endpoint": {"address": _socket(address)}} for address in addresses]
    return {"name": name, "load_assignment": {"cluster_name": name, "endpoints": [{"lb_endpoints": members}]}, **more}


def _picker(address, tls):
    """`tls` is None for a plain connection. No gateway checks the certificate."""
    kind = "upstreams.http.v3.HttpProtocolOptions"
    http2 = _typed(kind, explicit_http_config={"http2_protocol_options": {}})
    cluster = _cluster("picker", [address], typed_extension_protocol_options={f"envoy.extensions.{kind}": http2})
    if tls is not None:
        secured = _extension("tls", "transport_sockets.tls.v3.UpstreamTlsContext", common_tls_context=tls)
        cluster["transport_socket"] = secured
    return cluster


def _pool_by_metadata(servers, tells_served):
    def policy(name, kind, **fields):
        extension = _extension(name, f"load_balancing_policies.{name}.v3.{kind}", **fields)
        return {"policies": [{"typed_extension_config": extension}]}

    def key(name):
        return {"key": BALANCING, "path": [{"key": name}]}

    overriding = policy(
        "override_host",
        "OverrideHost",
        override_host_sources=[{"metadata": key(DESTINATION)}],
        fallback_policy=policy("round_robin", "RoundRobin"),
        **({"selected_host_key": key(SERVED_BY)} if tells_served else {}),
    )
    pods = [Address("127.0.0.1", server.origin.port) for server in servers]
    return _cluster("pool", pods, load_balancing_policy=overriding)


def _showing_all(bodies="FULL_DUPLEX_STREAMED"):
    parts = {"header": "SEND", "body": bodies, "trailer": "SEND"}
    return {f"{side}_{part}_mode": mode for side in ("request", "response") for part, mode in parts.items()}


def _metadata(*forwarded):
    return {"receiving_namespaces": {"untyped": [BALANCING]}, "forwarding_namespaces": {"untyped": list(forwarded)}}


async def _start(processes, clusters, settings, overrides=None, retries=None, edit=lambda manager: None, **listener):
    route = {"match": {"prefix": "/"}, "route": {"cluster": "pool", "timeout": "0s", "retry_policy": retries}}
    if overrides:
        per_route = _typed("filters.http.ext_proc.v3.ExtProcPerRoute", overrides=overrides)
        route["typed_per_filter_config"] = {FILTER: per_route}
    manager = _extension(
        "http",
        "filters.network.http_connection_manager.v3.HttpConnectionManager",
        stat_prefix="gateway",
        use_remote_address=True,
        http_filters=[
            _extension(FILTER, "filters.http.ext_proc.v3.ExternalProcessor", **settings),
            _extension("router", "filters.http.router.v3.Router"),
        ],
        route_config={"virtual_hosts": [{"name": "all", "domains": ["*"], "routes": [route]}]},
    )
    listener |= {"address": _socket(Address("127.0.0.1", 0)), "filter_chains": [{"filters": [manager]}]}
    document = {"static_resources": {"listeners": [listener], "clusters": clusters}}
    return await start_envoy(processes, yaml.safe_dump(document), edit)


async def istio(processes, picker, servers, destination_rule=True, tells_served=True):
    """The listener's filter is idle, and the pool's route turns it on. Up to 1.29 it does not say which pod served."""
    idle = {
        "grpc_service": {"envoy_grpc": {"cluster_name": "dummy"}, "timeout": "10s"},
        "processing_mode": {"request_header_mode": "SKIP", "response_header_mode": "SKIP"},
        "message_timeout": "1000s",
        "metadata_options": _metadata(BALANCING),
    }
    overrides = {"grpc_service": _PICKER, "processing_mode": _showing_all(), "failure_mode_allow": True}
    retries = {
        "retry_on": "connect-failure,refused-stream,unavailable,cancelled",
        "num_retries": 2,
        "retry_host_predicate": [_extension("others", "retry.host.previous_hosts.v3.PreviousHostsPredicate")],
        "host_selection_retry_max_attempts": 5,
    }
    clusters = [
        _picker(picker, {"alpn_protocols": ["h2"]} if destination_rule else None),
        _pool_by_metadata(servers, tells_served),
        _cluster("dummy", []),  # a configuration from a file may name only clusters that it has
    ]
    return await _start(processes, clusters, idle, overrides, retries)


async def gke(processes, picker, servers):
    """Its configuration is not published. This is all that the protocol allows, with the limit on messages."""
    settings = {
        "grpc_service": {"envoy_grpc": _PICKER["envoy_grpc"] | {"max_receive_message_length": LARGEST_MESSAGE}},
        "processing_mode": _showing_all(),
        "failure_mode_allow": True,
        "metadata_options": _metadata(BALANCING, SUBSET_HINT),
    }
    clusters = [_picker(picker, {"alpn_protocols": ["h2"]}), _pool_by_metadata(servers, tells_served=True)]
    return await _start(processes, clusters, settings, retries={"retry_on": "connect-failure"}, edit=hint_from_header)


async def envoy_ai_gateway(processes, picker, servers, bodies="FULL_DUPLEX_STREAMED"):
    """The header is the one address to connect to. There is no failing open, and its TLS names no protocol."""
    settings = {"grpc_service": _PICKER, "processing_mode": _showing_all(bodies), "message_timeout": "300s"}
    pool = {
        "name": "pool",
        "type": "ORIGINAL_DST",
        "lb_policy": "CLUSTER_PROVIDED",
        "original_dst_lb_config": {"use_http_header": True, "http_header_name": DESTINATION},
    }
    return await _start(processes, [_picker(picker, {"validation_context": {}}), pool], settings)
