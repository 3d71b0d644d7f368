{{- if or .Values.control.enabled .Values.gateway.enabled }}
{{- $name := printf "%s-policy" (include "longhaul.name" .) }}
{{- $installed := dig "data" "policy.yaml" "" (lookup "v1" "ConfigMap" .Release.Namespace $name) | fromYaml }}
{{- if and (hasPrefix "# No policy was given." .Values.policy) (or $installed.routes $installed.Error) }}
{{- fail "the value policy is not set, so this upgrade would remove every route: add --reset-then-reuse-values, or --set-file policy=FILE" }}
{{- end }}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "longhaul.labels" (list . "policy") | nindent 4 }}
data:
  {{- toYaml (dict "policy.yaml" .Values.policy) | nindent 2 }}
{{- end }}
