# The picker follows this Service's pods, so it has the selector and the port of the InferencePool.
apiVersion: v1
kind: Service
metadata: {name: model-servers}
spec:
  clusterIP: None
  selector: {app: model-server}
  ports: [{port: 8000}]
---
apiVersion: v1
kind: ConfigMap
metadata: {name: picker}
data:
  paceline.toml: |
    version = 1
    api = "openai"

    [[backends]]
    url = "k8s://model-servers:8000"

    [tls]
    certificate = "/etc/picker-tls/tls.crt"
    key = "/etc/picker-tls/tls.key"
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: picker}
spec:
  replicas: 1  # one picker sees all of the load
  selector: {matchLabels: {app: picker}}
  template:
    metadata: {labels: {app: picker}}
    spec:
      securityContext: {runAsNonRoot: true, runAsUser: 10001}
      serviceAccountName: picker
      terminationGracePeriodSeconds: 40
      containers:
        - name: picker
          image: paceline
          args: [envoy, attach, --listen=0.0.0.0:9002, --admin=0.0.0.0:8081, --config=/etc/picker/paceline.toml]
          readinessProbe: {tcpSocket: {port: 9002}, periodSeconds: 2}
          # Keep answering until the gateway has stopped asking here.
          lifecycle: {preStop: {exec: {command: [sleep, "5"]}}}
          volumeMounts:
            - {name: settings, mountPath: /etc/picker}
            - {name: tls, mountPath: /etc/picker-tls}
      volumes:
        - {name: settings, configMap: {name: picker}}
        - {name: tls, secret: {secretName: picker-tls}}
---
apiVersion: v1
kind: Service
metadata: {name: picker}
spec:
  selector: {app: picker}
  ports:
    - {name: grpc-picker, port: 9002, appProtocol: http2}
    - {name: http-admin, port: 8081}
