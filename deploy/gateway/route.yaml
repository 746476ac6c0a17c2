apiVersion: inference.networking.k8s.io/v1
kind: InferencePool
metadata: {name: model-servers}
spec:
  selector: {matchLabels: {app: model-server}}
  targetPorts: [{number: 8000}]
  endpointPickerRef: {name: picker, port: {number: 9002}, failureMode: FailOpen}
---
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata: {name: model-servers}
spec:
  parentRefs: [{name: inference-gateway}]  # your Gateway
  rules:
    - backendRefs: [{group: inference.networking.k8s.io, kind: InferencePool, name: model-servers}]
      timeouts: {request: 0s}  # a stream may run for long
