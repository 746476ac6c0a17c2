# For GKE, which otherwise checks the pods at / and ends a reply after 30 s.
apiVersion: networking.gke.io/v1
kind: HealthCheckPolicy
metadata: {name: model-servers}
spec:
  targetRef: {group: inference.networking.k8s.io, kind: InferencePool, name: model-servers}
  default:
    config:
      type: HTTP
      httpHealthCheck: {port: 8000, requestPath: /health}
---
apiVersion: networking.gke.io/v1
kind: GCPBackendPolicy
metadata: {name: model-servers}
spec:
  targetRef: {group: inference.networking.k8s.io, kind: InferencePool, name: model-servers}
  default: {timeoutSec: 3600}
