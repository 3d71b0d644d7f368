{{- if or .Values.control.enabled .Values.gateway.enabled }}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "longhaul.name" . }}-policy
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "longhaul.labels" (list . "policy") | nindent 4 }}
data:
  {{- toYaml (dict "policy.yaml" .Values.policy) | nindent 2 }}
{{- end }}
