{{- $name := include "paceline.name" . }}
{{- if .Values.serviceMonitor.enabled }}
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: {{ $name }}
  labels: {{- include "paceline.labels" . | nindent 4 }}
    {{- with .Values.serviceMonitor.labels }}{{ toYaml . | nindent 4 }}{{ end }}
spec:
  jobLabel: app.kubernetes.io/name  # the alerts expect the job paceline
  selector:
    matchLabels: {{- include "paceline.selector" . | nindent 6 }}
      app.kubernetes.io/component: admin
  endpoints:
    - {port: admin, interval: 15s}
{{- end }}
{{- if .Values.alerts.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: {{ $name }}
  labels: {{- include "paceline.labels" . | nindent 4 }}
    {{- with .Values.alerts.labels }}{{ toYaml . | nindent 4 }}{{ end }}
spec: {{- .Files.Get "alerts.yml" | nindent 2 }}
{{- end }}
{{- if .Values.keda.enabled }}
{{- $keda := .Values.keda }}
{{- $target := .Values.config.target }}
{{- range .Values.config.pools }}
{{- if eq (toString .name) $keda.pool }}{{ $target = .target | default $target }}{{ end }}
{{- end }}
{{- $_ := required "keda needs config.target, the response time to meet" $target }}
{{- $labels := printf "class=%q,namespace=%q,service=\"%s-admin\",pool=%q" $keda.class .Release.Namespace $name $keda.pool }}
{{- if not .Values.serviceMonitor.enabled }}{{ fail "keda needs serviceMonitor.enabled, whose labels its query goes by" }}{{ end }}
{{- if and .Values.config.pools (not $keda.pool) }}{{ fail "keda.pool must name the pool that is scaled" }}{{ end }}
---
# KEDA asks for one replica for each `threshold`. While there is no number, it leaves the Deployment as it is.
apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata:
  name: {{ $name }}
  labels: {{- include "paceline.labels" . | nindent 4 }}
spec:
  scaleTargetRef:
    name: {{ required "keda.deployment must name the backends' Deployment" $keda.deployment | quote }}
  minReplicaCount: {{ $keda.minReplicas }}
  maxReplicaCount: {{ $keda.maxReplicas }}
  triggers:
    - type: prometheus
      metadata:
        serverAddress: {{ required "keda.prometheus must be the URL of Prometheus" $keda.prometheus | quote }}
        query: {{ printf "max(paceline_backends_needed{%s} >= 0)" $labels | quote }}
        threshold: "1"
        ignoreNullValues: "false"
{{- end }}
