# A whole configuration for Envoy 1.40, which runs as it is. To add Paceline to one of your own, take:
#   the filter ext_proc, which goes just before the router and is for the fleet's routes alone, and the access log;
#   the cluster paceline, which is the picker;
#   the load_balancing_policy of the cluster fleet, whose endpoints must be the picker's backends.
# Give your routes a retry_policy, and a timeout that allows for streams. Never make a header an override_host_source:
# with the picker down, clients would choose their own backend.
static_resources:
  listeners:
  - name: fleet
    address:
      socket_address: {address: 127.0.0.1, port_value: 8080}
    enable_reuse_port: false
    per_connection_buffer_limit_bytes: 1048576
    filter_chains:
    - filters:
      - name: http
        typed_config:
          '@type': type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
          stat_prefix: fleet
          use_remote_address: true
          early_header_mutation_extensions:
          - name: forget
            typed_config:
              '@type': type.googleapis.com/envoy.extensions.http.early_header_mutation.header_mutation.v3.HeaderMutation
              mutations:
              - {remove: forwarded}
              - {remove: x-forwarded-for}
              - {remove: x-forwarded-host}
              - {remove: x-forwarded-port}
              - {remove: x-forwarded-proto}
          max_request_headers_kb: 64
          request_headers_timeout: 30s
          stream_idle_timeout: 301s
          common_http_protocol_options: {idle_timeout: 75s, max_headers_count: 256}
          http_protocol_options: {accept_http_10: true, default_host_for_http_10: localhost}
          upgrade_configs:
          - {upgrade_type: websocket}
          http_filters:
          - name: envoy.filters.http.ext_proc
            typed_config:
              '@type': type.googleapis.com/envoy.extensions.filters.http.ext_proc.v3.ExternalProcessor
              grpc_service:
                envoy_grpc: {cluster_name: paceline}
              failure_mode_allow: true
              message_timeout: 0.25s
              max_message_timeout: 3600s
              allow_mode_override: true
              send_body_without_waiting_for_header_response: true
              allow_content_length_header: true
              processing_mode: {request_body_mode: STREAMED, request_trailer_mode: SEND, response_body_mode: STREAMED,
                response_trailer_mode: SEND}
              request_attributes: [source.address]
              response_attributes: [upstream.request_attempt_count, response.code_details]
              metadata_options:
                forwarding_namespaces:
                  untyped: [envoy.lb, envoy.lb.subset_hint]
                receiving_namespaces:
                  untyped: [envoy.lb]
          - name: envoy.filters.http.router
            typed_config: {'@type': type.googleapis.com/envoy.extensions.filters.http.router.v3.Router}
          access_log:
          - name: paceline
            typed_config:
              '@type': type.googleapis.com/envoy.extensions.access_loggers.grpc.v3.HttpGrpcAccessLogConfig
              common_config:
                log_name: paceline
                grpc_service:
                  envoy_grpc: {cluster_name: paceline}
                buffer_size_bytes: 0
            filter:
              response_flag_filter:
                flags: [UC, UR, UPE]
          route_config:
            virtual_hosts:
            - name: fleet
              domains: ['*']
              request_headers_to_remove: [x-gateway-destination-endpoint]
              routes:
              - match: {path: /paceline/load, case_sensitive: false}
                direct_response: {status: 404}
              - match:
                  prefix: /
                  grpc: {}
                route:
                  cluster: fleet-grpc
                  timeout: 0s
                  retry_policy:
                    retry_on: connect-failure,refused-stream,reset-before-request
                    num_retries: 2
                    per_try_timeout: 300s
                    retry_back_off: {base_interval: 0.001s}
                    retry_host_predicate:
                    - name: others
                      typed_config: {'@type': type.googleapis.com/envoy.extensions.retry.host.previous_hosts.v3.PreviousHostsPredicate}
                    host_selection_retry_max_attempts: 10
              - match:
                  prefix: /
                  headers:
                  - name: upgrade
                    string_match:
                      safe_regex: {regex: '(?i)websocket'}
                route:
                  cluster: fleet
                  timeout: 0s
                  retry_policy:
                    retry_on: connect-failure,refused-stream,reset-before-request
                    num_retries: 2
                    per_try_timeout: 300s
                    retry_back_off: {base_interval: 0.001s}
                    retry_host_predicate:
                    - name: others
                      typed_config: {'@type': type.googleapis.com/envoy.extensions.retry.host.previous_hosts.v3.PreviousHostsPredicate}
                    host_selection_retry_max_attempts: 10
                  idle_timeout: 3600s
              - match:
                  prefix: /
                  headers:
                  - name: :method
                    string_match:
                      safe_regex: {regex: GET|HEAD|PUT|DELETE|OPTIONS|TRACE}
                route:
                  cluster: fleet
                  timeout: 0s
                  retry_policy:
                    retry_on: connect-failure,refused-stream,reset-before-request,reset
                    num_retries: 2
                    per_try_timeout: 300s
                    retry_back_off: {base_interval: 0.001s}
                    retry_host_predicate:
                    - name: others
                      typed_config: {'@type': type.googleapis.com/envoy.extensions.retry.host.previous_hosts.v3.PreviousHostsPredicate}
                    host_selection_retry_max_attempts: 10
              - match: {prefix: /}
                route:
                  cluster: fleet
                  timeout: 0s
                  retry_policy:
                    retry_on: connect-failure,refused-stream,reset-before-request
                    num_retries: 2
                    per_try_timeout: 300s
                    retry_back_off: {base_interval: 0.001s}
                    retry_host_predicate:
                    - name: others
                      typed_config: {'@type': type.googleapis.com/envoy.extensions.retry.host.previous_hosts.v3.PreviousHostsPredicate}
                    host_selection_retry_max_attempts: 10
  clusters:
  - name: paceline
    connect_timeout: 5s
    load_assignment:
      cluster_name: paceline
      endpoints:
      - lb_endpoints:
        - endpoint:
            address:
              socket_address: {address: 127.0.0.1, port_value: 19100}
    circuit_breakers:
      thresholds:
      - {max_connections: 1000000, max_pending_requests: 1000000, max_requests: 1000000, max_retries: 1000000}
    typed_extension_protocol_options:
      envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
        '@type': type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
        explicit_http_config:
          http2_protocol_options:
            connection_keepalive: {interval: 0.5s, timeout: 2s}
    health_checks:
    - interval: 0.5s
      no_traffic_interval: 0.5s
      timeout: 1s
      unhealthy_threshold: 2
      healthy_threshold: 1
      grpc_health_check: {}
    common_lb_config:
      healthy_panic_threshold: {value: 0}
  - name: fleet
    connect_timeout: 5s
    load_assignment:
      cluster_name: fleet
      endpoints:
      - lb_endpoints:
        - endpoint:
            address:
              socket_address: {address: 127.0.0.1, port_value: 19001}
        - endpoint:
            address:
              socket_address: {address: 127.0.0.1, port_value: 19002}
    circuit_breakers:
      thresholds:
      - {max_connections: 1000000, max_pending_requests: 1000000, max_requests: 1000000, max_retries: 1000000}
    load_balancing_policy:
      policies:
      - typed_extension_config:
          name: override_host
          typed_config:
            '@type': type.googleapis.com/envoy.extensions.load_balancing_policies.override_host.v3.OverrideHost
            override_host_sources:
            - metadata:
                key: envoy.lb
                path:
                - {key: x-gateway-destination-endpoint}
            selected_host_key:
              key: envoy.lb
              path:
              - {key: x-gateway-destination-endpoint-served}
            fallback_policy:
              policies:
              - typed_extension_config:
                  name: least_request
                  typed_config: {'@type': type.googleapis.com/envoy.extensions.load_balancing_policies.least_request.v3.LeastRequest}
    outlier_detection: {max_ejection_percent: 50}
  - name: fleet-grpc
    connect_timeout: 5s
    load_assignment:
      cluster_name: fleet-grpc
      endpoints:
      - lb_endpoints:
        - endpoint:
            address:
              socket_address: {address: 127.0.0.1, port_value: 19001}
        - endpoint:
            address:
              socket_address: {address: 127.0.0.1, port_value: 19002}
    circuit_breakers:
      thresholds:
      - {max_connections: 1000000, max_pending_requests: 1000000, max_requests: 1000000, max_retries: 1000000}
    typed_extension_protocol_options:
      envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
        '@type': type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
        explicit_http_config:
          http2_protocol_options: {}
    load_balancing_policy:
      policies:
      - typed_extension_config:
          name: override_host
          typed_config:
            '@type': type.googleapis.com/envoy.extensions.load_balancing_policies.override_host.v3.OverrideHost
            override_host_sources:
            - metadata:
                key: envoy.lb
                path:
                - {key: x-gateway-destination-endpoint}
            selected_host_key:
              key: envoy.lb
              path:
              - {key: x-gateway-destination-endpoint-served}
            fallback_policy:
              policies:
              - typed_extension_config:
                  name: least_request
                  typed_config: {'@type': type.googleapis.com/envoy.extensions.load_balancing_policies.least_request.v3.LeastRequest}
    outlier_detection: {max_ejection_percent: 50}

