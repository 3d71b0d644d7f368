{{/* The stem of every object's name, short enough for a suffix. */}}
{{- define "longhaul.name" -}}
{{- $name := ternary .Release.Name (printf "%s-longhaul" .Release.Name) (contains "longhaul" .Release.Name) -}}
{{- $name | trunc 53 | trimSuffix "-" -}}
{{- end -}}

{{/* Takes a list of the root context and a component's name. */}}
{{- define "longhaul.selector" -}}
app.kubernetes.io/name: longhaul
app.kubernetes.io/instance: {{ (first .).Release.Name | quote }}
app.kubernetes.io/component: {{ last . }}
{{- end -}}

{{/* Takes the same list. */}}
{{- define "longhaul.labels" -}}
{{ include "longhaul.selector" . }}
app.kubernetes.io/version: {{ (first .).Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ (first .).Release.Service }}
{{- end -}}

{{- define "longhaul.image" -}}
{{- $repository := required "set image.repository: no longhaul image is published, so build one and push it to your registry" .Values.image.repository -}}
{{ $repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}
{{- end -}}

{{/* What the chart's own pods share. Takes a list of the root context and a component's values. */}}
{{- define "longhaul.podSettings" -}}
enableServiceLinks: false
nodeSelector: {{ merge (dict "kubernetes.io/os" "linux") ((last .).nodeSelector | default dict) | toJson }}
{{- with (last .).tolerations }}
tolerations: {{ toJson . }}
{{- end }}
{{- with (last .).priorityClassName }}
priorityClassName: {{ quote . }}
{{- end }}
{{- with (first .).Values.image.pullSecrets }}
imagePullSecrets:
  {{- range . }}
  - name: {{ quote . }}
  {{- end }}
{{- end }}
{{- end -}}

{{/* The securityContext of the pods that need no privilege. It meets the level "restricted". */}}
{{- define "longhaul.unprivileged" -}}
runAsUser: 65532
runAsGroup: 65532
runAsNonRoot: true
allowPrivilegeEscalation: false
readOnlyRootFilesystem: true
capabilities: {drop: [ALL]}
seccompProfile: {type: RuntimeDefault}
{{- end -}}

{{/* "webhook", "admissionPolicy" or nothing. Values that are reused from chart 0.1 have no method. */}}
{{- define "longhaul.injection" -}}
{{- if .Values.injection.enabled }}{{ .Values.injection.method | default "webhook" }}{{ end -}}
{{- end -}}

{{/* Not empty if `longhaul control` runs, for xDS or the webhook. */}}
{{- define "longhaul.controlRuns" -}}
{{- if or .Values.control.enabled (eq (include "longhaul.injection" .) "webhook") }}true{{ end -}}
{{- end -}}

{{/* The sidecar's values as JSON, in the form that the program reads. */}}
{{- define "longhaul.sidecarValues" -}}
{{- $values := dict "image" (include "longhaul.image" .) "pullPolicy" .Values.image.pullPolicy -}}
{{- $_ := set $values "resources" (.Values.sidecar.resources | default dict) -}}
{{- $_ := set $values "extraArgs" (.Values.sidecar.extraArgs | default list) -}}
{{- if .Values.control.enabled -}}
  {{- $_ := set $values "control" (dict "address" (printf "%s:18000" (include "longhaul.controlHost" .)) "ca" (include "longhaul.ca" .)) -}}
{{- end -}}
{{- toJson $values -}}
{{- end -}}

{{- define "longhaul.gatewayArgs" -}}
{{- $gateway := .Values.gateway -}}
- --config=/etc/longhaul/policy.yaml
- --admin=:{{ int $gateway.adminPort }}
- --drain-timeout={{ sub $gateway.terminationGracePeriodSeconds 5 }}s
- --node-label=role=gateway
- --node-label=node=$(NODE_NAME)
{{- range $gateway.interfaces }}
- {{ printf "--interface=%s" . | quote }}
{{- end }}
{{- range $gateway.extraArgs }}
- {{ quote . }}
{{- end }}
{{- end -}}

{{/*
The matchResources of the two bindings that select the pods which ask for a sidecar:
by their own label, and by their namespace's. A selector minds the letter case.
*/}}
{{- define "longhaul.askingPods" -}}
{{- $spellings := list -}}
{{- range (.Files.Get "files/names.yaml" | fromYaml).enabled -}}
  {{- $spellings = concat $spellings (list . (title .) (upper .)) -}}
{{- end -}}
{{- $asks := dict "key" "longhaul/inject" "operator" "In" "values" (uniq $spellings) -}}
pod:
  objectSelector:
    matchExpressions: [{{ toJson $asks }}]
namespace:
  namespaceSelector:
    matchExpressions: [{{ toJson $asks }}]
  objectSelector:
    matchExpressions: [{key: longhaul/inject, operator: DoesNotExist}]
{{- end -}}

{{/*
Any value as a CEL literal. The API server refuses lists and maps of mixed types
unless each element is wrapped in dyn().
*/}}
{{- define "longhaul.cel" -}}
{{- $parts := list -}}
{{- if kindIs "map" . -}}
  {{- range $key, $value := . -}}
    {{- $parts = append $parts (printf "%s: dyn(%s)" (toJson $key) (include "longhaul.cel" $value)) -}}
  {{- end -}}
  {{- printf "{%s}" (join ", " $parts) -}}
{{- else if kindIs "slice" . -}}
  {{- range . -}}
    {{- $parts = append $parts (printf "dyn(%s)" (include "longhaul.cel" .)) -}}
  {{- end -}}
  {{- printf "[%s]" (join ", " $parts) -}}
{{- else -}}
  {{- toJson . -}}
{{- end -}}
{{- end -}}
