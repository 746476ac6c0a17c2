# Emulated workers of two speeds, and load for the chart that is installed with values.yaml.
apiVersion: apps/v1
kind: Deployment
metadata: {name: fast}
spec:
  replicas: 2
  selector: {matchLabels: {app: fast}}
  template:
    metadata: {labels: {app: fast}}
    spec:
      securityContext: {runAsNonRoot: true, runAsUser: 10001}
      containers:
        - name: fast
          image: paceline
          args: [worker, --listen=0.0.0.0:9000, --service-time=40ms, --name=fast]
          readinessProbe: {httpGet: {path: /healthz, port: 9000}, periodSeconds: 2}
---
apiVersion: v1
kind: Service
metadata: {name: fast}
spec:
  selector: {app: fast}
  ports: [{port: 9000}]
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: slow}
spec:
  replicas: 4
  selector: {matchLabels: {app: slow}}
  template:
    metadata: {labels: {app: slow}}
    spec:
      securityContext: {runAsNonRoot: true, runAsUser: 10001}
      containers:
        - name: slow
          image: paceline
          args: [worker, --listen=0.0.0.0:9000, --service-time=200ms, --name=slow]
          readinessProbe: {httpGet: {path: /healthz, port: 9000}, periodSeconds: 2}
---
apiVersion: v1
kind: Service
metadata: {name: slow}
spec:
  selector: {app: slow}
  ports: [{port: 9000}]
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: load}
spec:
  replicas: 1
  selector: {matchLabels: {app: load}}
  template:
    metadata: {labels: {app: load}}
    spec:
      securityContext: {runAsNonRoot: true, runAsUser: 10001}
      containers:
        - name: load
          image: paceline
          args: [emulate, --url=paceline:80, --rate=40, --duration=1h]
