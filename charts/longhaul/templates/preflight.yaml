{{- $name := printf "%s-check" (include "longhaul.name" .) }}
{{- $values := dict "overXDS" .Values.control.enabled }}
{{- if or .Values.control.enabled .Values.gateway.enabled }}
{{- $_ := set $values "policy" .Values.policy }}
{{- end }}
{{- if .Values.injection.enabled }}
{{- $_ := set $values "sidecar" (include "longhaul.sidecarValues" . | fromJson) }}
{{- end }}
{{- if .Values.gateway.enabled }}
{{- $_ := set $values "gatewayArgs" (include "longhaul.gatewayArgs" . | fromYamlArray) }}
{{- end }}
{{- $ownTLS := and (include "longhaul.controlRuns" .) .Values.control.tls.existingSecret }}
{{- if $ownTLS }}
{{- $_ := set $values "ownTLS" (dict "dir" "/etc/longhaul/tls" "host" (include "longhaul.controlHost" .) "ca" .Values.control.tls.ca "required" .Release.IsUpgrade) }}
{{- end }}
# The image judges the policy and the flags before anything is changed.
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "longhaul.labels" (list . "check") | nindent 4 }}
  annotations:
    helm.sh/hook: pre-install,pre-upgrade
    helm.sh/hook-weight: "-1"
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
data: {{- toYaml (dict "values.yaml" (toYaml $values)) | nindent 2 }}
---
apiVersion: v1
kind: Pod
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "longhaul.labels" (list . "check") | nindent 4 }}
    longhaul/inject: disabled
    # A mesh's proxy would keep the pod from ending.
    sidecar.istio.io/inject: "false"
  annotations:
    linkerd.io/inject: disabled
    helm.sh/hook: pre-install,pre-upgrade
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
    helm.sh/hook-output-log-policy: hook-failed
spec:
  {{- include "longhaul.podSettings" (list . .Values.control) | nindent 2 }}
  restartPolicy: Never
  automountServiceAccountToken: false
  containers:
    - name: check
      image: {{ include "longhaul.image" . | quote }}
      imagePullPolicy: {{ .Values.image.pullPolicy }}
      args: [preflight, /etc/longhaul/check/values.yaml]
      resources: {{ toJson .Values.control.resources }}
      securityContext: {{- include "longhaul.unprivileged" . | nindent 8 }}
      terminationMessagePolicy: FallbackToLogsOnError
      volumeMounts:
        - {name: values, mountPath: /etc/longhaul/check, readOnly: true}
        {{- if $ownTLS }}
        - {name: tls, mountPath: /etc/longhaul/tls, readOnly: true}
        {{- end }}
  volumes:
    - name: values
      configMap: {name: {{ $name }}}
    {{- with $ownTLS }}
    - name: tls
      secret: {secretName: {{ quote . }}, optional: true}
    {{- end }}
