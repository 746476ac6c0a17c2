{{- $name := include "paceline.name" . -}}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ $name }}
  labels: {{- include "paceline.labels" . | nindent 4 }}
data:
  paceline.toml: | {{- include "paceline.configuration" . | nindent 4 }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ $name }}
  labels: {{- include "paceline.labels" . | nindent 4 }}
spec:
  replicas: {{ .Values.replicas }}
  strategy:
    rollingUpdate: {maxUnavailable: 0}
  selector:
    matchLabels: {{- include "paceline.selector" . | nindent 6 }}
  template:
    metadata:
      labels: {{- include "paceline.labels" . | nindent 8 }}
      annotations:
        checksum/configuration: {{ include "paceline.configuration" . | sha256sum }}
        {{- with .Values.podAnnotations }}{{ toYaml . | nindent 8 }}{{ end }}
    spec:
      serviceAccountName: {{ $name }}
      automountServiceAccountToken: {{ ne (include "paceline.services" .) "{}" }}
      securityContext: {{- include "paceline.podSecurity" . | nindent 8 }}
      # The last five seconds are for writing the log and exiting.
      terminationGracePeriodSeconds: {{ add .Values.stopDelaySeconds .Values.drainSeconds 5 }}
      imagePullSecrets: {{ toJson .Values.imagePullSecrets }}
      nodeSelector: {{ toJson .Values.nodeSelector }}
      tolerations: {{ toJson .Values.tolerations }}
      affinity: {{ toJson .Values.affinity }}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {{- include "paceline.selector" . | nindent 14 }}
      containers:
        - name: paceline
          image: {{ printf "%s:%s" .Values.image.repository (.Values.image.tag | default .Chart.AppVersion) | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args: [serve, --config=/etc/paceline/paceline.toml]
          env: {{ toJson .Values.env }}
          ports:
            - {name: http, containerPort: 8080}
            - {name: admin, containerPort: 8081}
          # Not /readyz: without backends, requests should wait here for one, and not be refused by the Service.
          readinessProbe: {httpGet: {path: /healthz, port: admin}, periodSeconds: 2, timeoutSeconds: 2}
          # This page is served by the loop that relays, and does not fail while the API server does.
          livenessProbe: {httpGet: {path: /, port: admin}, periodSeconds: 10, timeoutSeconds: 5, failureThreshold: 6}
          lifecycle:
            preStop: {exec: {command: [sleep, {{ int .Values.stopDelaySeconds | quote }}]}}
          resources: {{ toJson .Values.resources }}
          securityContext: {{- include "paceline.containerSecurity" . | nindent 12 }}
          volumeMounts:
            - {name: configuration, mountPath: /etc/paceline, readOnly: true}
            - {name: scratch, mountPath: /tmp}
            {{- with .Values.volumeMounts }}{{ toYaml . | nindent 12 }}{{ end }}
      volumes:
        - {name: configuration, configMap: {name: {{ $name }}}}
        - {name: scratch, emptyDir: {}}
        {{- with .Values.volumes }}{{ toYaml . | nindent 8 }}{{ end }}
---
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}
  labels: {{- include "paceline.labels" . | nindent 4 }}
  annotations: {{ toJson .Values.service.annotations }}
spec:
  type: {{ .Values.service.type }}
  selector: {{- include "paceline.selector" . | nindent 4 }}
  ports:
    - {name: http, port: {{ .Values.service.port }}, targetPort: http}
---
# The admin port has no authentication, so it stays off a Service that may be public.
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}-admin
  labels: {{- include "paceline.labels" . | nindent 4 }}
    app.kubernetes.io/component: admin
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {{- include "paceline.selector" . | nindent 4 }}
  ports:
    - {name: admin, port: 8081, targetPort: admin}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ $name }}
  labels: {{- include "paceline.labels" . | nindent 4 }}
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {{- include "paceline.selector" . | nindent 6 }}
