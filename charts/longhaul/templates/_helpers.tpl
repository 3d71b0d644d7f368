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

{{/*
What a container that runs the proxy needs, as a sidecar or a gateway. Takes the admin port.
It runs as root because containerd gives other users none of the added capabilities.
Liveness is slow to give up because a restart resets every proxied connection.
*/}}
{{- define "longhaul.proxyContainer" -}}
ports:
  - {name: longhaul-admin, containerPort: {{ . }}}
startupProbe:
  httpGet: {path: /readyz, port: {{ . }}}
  periodSeconds: 1
  failureThreshold: 60
livenessProbe:
  httpGet: {path: /healthz, port: {{ . }}}
  periodSeconds: 10
  timeoutSeconds: 5
  failureThreshold: 6
securityContext:
  runAsUser: 0
  runAsNonRoot: false
  privileged: false
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL], add: [NET_ADMIN, BPF]}
  seccompProfile: {type: RuntimeDefault}
terminationMessagePolicy: FallbackToLogsOnError
volumeMounts:
  - {name: longhaul-tun, mountPath: /dev/net/tun}
  - {name: longhaul-state, mountPath: /var/lib/longhaul}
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
