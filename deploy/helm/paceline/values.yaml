image:
  repository: paceline  # where you pushed the image
  tag: ""               # the chart's appVersion
  pullPolicy: IfNotPresent
imagePullSecrets: []

# Each has the keys of [[backends]]. A k8s:// URL without a namespace is in the release's.
backends:
  - url: k8s://app:http

# Any other keys of Paceline's configuration, such as api, sticky, target, health or pools.
# With pools, set backends to [] unless some requests should go to those.
config: {}

replicas: 2
drainSeconds: 30      # for requests to finish when a pod is stopped
stopDelaySeconds: 5   # for which it still accepts before that, until the Service has stopped sending there
bindAddress: 0.0.0.0  # "[::]" in a cluster with only IPv6

service:
  type: ClusterIP
  port: 80
  annotations: {}

rbac:
  create: true
  # Lets a new pod start from what others on the same instance type have shown. It takes a ClusterRole.
  readNodes: true

# Makes the replicas act as one.
valkey:
  enabled: false
  image: valkey/valkey:8.1-alpine

# These two need the Prometheus Operator. Its labels say which Prometheus picks each up.
serviceMonitor:
  enabled: false
  labels: {}
alerts:
  enabled: false
  labels: {}

# Scales a Deployment of backends to meet config.target. It needs KEDA and the ServiceMonitor.
keda:
  enabled: false
  deployment: ""
  prometheus: ""  # in full, since KEDA asks from its own namespace: http://prometheus.monitoring.svc:9090
  class: all      # or fast or slow, if the Deployment has only those
  pool: ""        # if config has pools
  minReplicas: 1
  maxReplicas: 50

# A limit on the processor would stall the relay while the planner works.
resources:
  requests: {cpu: 500m, memory: 512Mi}

# For secrets: certificates as volumes, and the ${VARIABLES} of headers and share.
env: []
volumes: []
volumeMounts: []

podAnnotations: {}
nodeSelector: {}
tolerations: []
affinity: {}
