# A headless Service has one address for each ready pod, and no labels, so each class has its own.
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
  clusterIP: None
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
  clusterIP: None
  selector: {app: slow}
  ports: [{port: 9000}]
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: dispatcher}
spec:
  replicas: 2
  selector: {matchLabels: {app: dispatcher}}
  template:
    metadata: {labels: {app: dispatcher}}
    spec:
      securityContext: {runAsNonRoot: true, runAsUser: 10001}
      terminationGracePeriodSeconds: 40
      containers:
        - name: dispatcher
          image: paceline
          args: [serve, --listen=0.0.0.0:8080, --admin=0.0.0.0:8081, --fast=fast:9000, --slow=slow:9000, --share=redis://store:6379]
          readinessProbe: {httpGet: {path: /healthz, port: 8081}, periodSeconds: 2}
          # Keep accepting until the Service has stopped sending here.
          lifecycle: {preStop: {exec: {command: [sleep, "5"]}}}
---
apiVersion: v1
kind: Service
metadata: {name: dispatcher}
spec:
  selector: {app: dispatcher}
  ports: [{port: 8080}]
---
apiVersion: v1
kind: Service
metadata: {name: dispatcher-admin}
spec:
  clusterIP: None
  selector: {app: dispatcher}
  ports: [{port: 8081}]
---
# It only passes messages on, and so needs no volume. Without it, each dispatcher goes on alone.
apiVersion: apps/v1
kind: Deployment
metadata: {name: store}
spec:
  replicas: 1
  # Two at once would split the dispatchers between them.
  strategy: {type: Recreate}
  selector: {matchLabels: {app: store}}
  template:
    metadata: {labels: {app: store}}
    spec:
      securityContext: {runAsNonRoot: true, runAsUser: 10001}
      containers:
        - name: store
          image: valkey/valkey:8.1-alpine
          args: [valkey-server, --save, ""]
          readinessProbe: {tcpSocket: {port: 6379}, periodSeconds: 2}
---
apiVersion: v1
kind: Service
metadata: {name: store}
spec:
  selector: {app: store}
  ports: [{port: 6379}]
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
          args: [emulate, --url=dispatcher:8080, --rate=40, --duration=1h]
