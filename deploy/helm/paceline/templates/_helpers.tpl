{{/* It leaves room for a suffix within the 63 characters of a Service's name. */}}
{{- define "paceline.name" -}}
{{- $name := contains "paceline" .Release.Name | ternary .Release.Name (printf "%s-paceline" .Release.Name) -}}
{{- $name | trunc 56 | trimSuffix "-" -}}
{{- end -}}

{{- define "paceline.selector" -}}
app.kubernetes.io/name: paceline
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end -}}

{{- define "paceline.labels" -}}
{{ include "paceline.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end -}}

{{- define "paceline.podSecurity" -}}
runAsNonRoot: true
runAsUser: 10001
seccompProfile: {type: RuntimeDefault}
{{- end -}}

{{- define "paceline.containerSecurity" -}}
allowPrivilegeEscalation: false
readOnlyRootFilesystem: true
capabilities: {drop: [ALL]}
{{- end -}}

{{- define "paceline.configuration" -}}
{{- $config := deepCopy .Values.config -}}
{{- if not (or .Values.backends $config.pools) -}}
{{- fail "give backends, as in --set 'backends[0].url=k8s://web:http'" -}}
{{- end -}}
{{- $_ := set $config "listen" (printf "%s:8080" .Values.bindAddress) -}}
{{- $_ := set $config "admin" (printf "%s:8081" .Values.bindAddress) -}}
{{- $_ := set $config "timeouts" (merge (dict "drain" (printf "%ds" (int .Values.drainSeconds))) ($config.timeouts | default dict)) -}}
{{- if .Values.backends -}}
{{- $_ := set $config "backends" .Values.backends -}}
{{- end -}}
{{- if .Values.valkey.enabled -}}
{{- if $config.share -}}
{{- fail "config.share names a store of your own, so valkey.enabled would do nothing" -}}
{{- end -}}
{{- $_ := set $config "share" (printf "redis://%s-store:6379" (include "paceline.name" .)) -}}
{{- end -}}
{{- toToml $config -}}
{{- end -}}

{{/* The Services in all k8s:// URLs, as JSON: a list of names for each namespace. */}}
{{- define "paceline.services" -}}
{{- $backends := .Values.backends -}}
{{- range .Values.config.pools -}}
{{- $backends = concat $backends (.backends | default list) -}}
{{- end -}}
{{- $found := dict -}}
{{- range $backends -}}
{{- with regexFind "^k8s://[^:]+" (.url | trim | lower) -}}
{{- $parts := trimPrefix "k8s://" . | split "." -}}
{{- $namespace := $parts._1 | default $.Release.Namespace -}}
{{- $_ := set $found $namespace (append (get $found $namespace | default list) $parts._0 | uniq) -}}
{{- end -}}
{{- end -}}
{{- toJson $found -}}
{{- end -}}
