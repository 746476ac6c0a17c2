{{- if .Values.valkey.enabled }}
{{- $name := printf "%s-store" (include "paceline.name" .) }}
{{- $selector := dict "app.kubernetes.io/name" "paceline-store" "app.kubernetes.io/instance" .Release.Name | toJson }}
# It only passes messages on, and so needs no volume. Without it, each dispatcher goes on alone.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ $name }}
  labels: {{ $selector }}
spec:
  replicas: 1
  # Two at once would split the dispatchers between them.
  strategy: {type: Recreate}
  selector:
    matchLabels: {{ $selector }}
  template:
    metadata:
      labels: {{ $selector }}
    spec:
      automountServiceAccountToken: false
      securityContext: {{- include "paceline.podSecurity" . | nindent 8 }}
      imagePullSecrets: {{ toJson .Values.imagePullSecrets }}
      nodeSelector: {{ toJson .Values.nodeSelector }}
      tolerations: {{ toJson .Values.tolerations }}
      containers:
        - name: store
          image: {{ quote .Values.valkey.image }}
          args: [valkey-server, --save, ""]
          readinessProbe: {tcpSocket: {port: 6379}, periodSeconds: 2}
          resources:
            requests: {cpu: 100m, memory: 64Mi}
          securityContext: {{- include "paceline.containerSecurity" . | nindent 12 }}
---
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}
  labels: {{ $selector }}
spec:
  selector: {{ $selector }}
  ports: [{port: 6379}]
---
# The store has no password, and whoever can write to it can mislead the dispatchers.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ $name }}
  labels: {{ $selector }}
spec:
  podSelector:
    matchLabels: {{ $selector }}
  ingress:
    - ports: [{port: 6379}]
      from:
        - podSelector:
            matchLabels: {{- include "paceline.selector" . | nindent 14 }}
{{- end }}
