{{- define "longhaul.monitoringLabels" -}}
{{ merge (include "longhaul.labels" (list . "monitoring") | fromYaml) .Values.monitoring.labels | toYaml }}
{{- end }}
{{- $name := include "longhaul.name" . }}
{{- if .Values.monitoring.podMonitor }}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: {{ $name }}-sidecars
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "longhaul.monitoringLabels" . | nindent 4 }}
spec:
  namespaceSelector: {any: true}
  selector:
    matchLabels: {longhaul/sidecar: injected}
  podMetricsEndpoints:
    - port: longhaul-admin
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "longhaul.monitoringLabels" . | nindent 4 }}
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: longhaul
      app.kubernetes.io/instance: {{ .Release.Name | quote }}
  podMetricsEndpoints:
    - port: longhaul-admin
{{- end }}
{{- if .Values.monitoring.alerts }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "longhaul.monitoringLabels" . | nindent 4 }}
spec:
  {{- .Files.Get "files/alerts.yaml" | nindent 2 }}
{{- end }}
{{- if .Values.monitoring.dashboard }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ $name }}-dashboard
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- merge (include "longhaul.monitoringLabels" . | fromYaml) (dict "grafana_dashboard" "1") | toYaml | nindent 4 }}
data:
  longhaul.json: |
    {{- .Files.Get "files/dashboard.json" | nindent 4 }}
{{- end }}
