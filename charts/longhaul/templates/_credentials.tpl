{{- define "longhaul.controlHost" -}}
{{ include "longhaul.name" . }}-control.{{ .Release.Namespace }}.svc
{{- end -}}

{{/*
The control plane's credentials as JSON, under the keys of its Secret. They come from
the values, else from the installed Secret, else are new: running sidecars hold the CA,
so an upgrade must keep it. The first call leaves its result in the values, so that all
templates see the same keys.
*/}}
{{- define "longhaul.credentials" -}}
{{- if not (hasKey .Values "generated") -}}
  {{- $control := .Values.control -}}
  {{- $installed := (lookup "v1" "Secret" .Release.Namespace (printf "%s-control" (include "longhaul.name" .))).data | default dict -}}
  {{- $found := dict -}}
  {{- if ne (empty $control.tls.existingSecret) (empty $control.tls.ca) -}}
    {{- fail "set control.tls.existingSecret and control.tls.ca together: sidecars in other namespaces cannot read the Secret" -}}
  {{- else if $control.tls.existingSecret -}}
    {{- $_ := set $found "ca.crt" $control.tls.ca -}}
  {{- else if hasKey $installed "tls.key" -}}
    {{- range list "ca.crt" "tls.crt" "tls.key" -}}
      {{- $_ := set $found . (get $installed . | b64dec) -}}
    {{- end -}}
  {{- else -}}
    {{- /* The CA's key is thrown away, so it can never sign for another server. */ -}}
    {{- $ca := genCA "longhaul control plane CA" 3650 -}}
    {{- $server := genSignedCert "longhaul control plane" nil (list (include "longhaul.controlHost" .)) 3650 $ca -}}
    {{- $found = dict "ca.crt" $ca.Cert "tls.crt" $server.Cert "tls.key" $server.Key -}}
  {{- end -}}
  {{- $_ := set .Values "generated" $found -}}
{{- end -}}
{{- toJson .Values.generated -}}
{{- end -}}

{{- define "longhaul.ca" -}}
{{ get (include "longhaul.credentials" . | fromJson) "ca.crt" | trim }}
{{- end -}}
