{{/*
The sidecar, less what depends on its pod.
`longhaul inject` writes the same container, and a test holds the two together.
*/}}
{{- define "longhaul.sidecar" -}}
name: longhaul
image: {{ include "longhaul.image" . | quote }}
imagePullPolicy: {{ .Values.image.pullPolicy }}
restartPolicy: Always
resources: {{ toJson .Values.sidecar.resources }}
{{ include "longhaul.proxyContainer" 9470 }}
{{- end -}}

{{- define "longhaul.sidecarVolumes" -}}
- name: longhaul-tun
  hostPath: {path: /dev/net/tun, type: CharDevice}
- name: longhaul-state
  emptyDir: {}
{{- end -}}

{{/* What a sidecar needs to follow the control plane. */}}
{{- define "longhaul.sidecarControl" -}}
{{- if .Values.control.enabled -}}
{{- $credentials := include "longhaul.credentials" . | fromJson -}}
args:
  - --xds={{ include "longhaul.controlHost" . }}:18000
  - --xds-token-file=/var/run/secrets/longhaul/token
  - --node-id=$(POD_NAMESPACE)/$(POD_NAME)
  - --node-label=role=sidecar
  - --node-label=namespace=$(POD_NAMESPACE)
env:
  - name: POD_NAME
    valueFrom: {fieldRef: {fieldPath: metadata.name}}
  - name: POD_NAMESPACE
    valueFrom: {fieldRef: {fieldPath: metadata.namespace}}
  - name: LONGHAUL_XDS_CA_PEM
    value: {{ get $credentials "ca.crt" | trim | toJson }}
volumeMounts:
  - {name: longhaul-token, mountPath: /var/run/secrets/longhaul, readOnly: true}
volumes:
  # The audience makes the token useless to anyone but the control plane.
  - name: longhaul-token
    projected:
      sources:
        - serviceAccountToken: {audience: longhaul, path: token}
{{- else -}}
{args: [], env: [], volumeMounts: [], volumes: []}
{{- end -}}
{{- end -}}
