{{- /*
Faults that show without running the program. They fail `helm template` too, and leave
no failed release behind. preflight.yaml finds the rest.
*/ -}}
{{- $names := .Files.Get "files/names.yaml" | fromYaml -}}

{{/* A quantity as a number. Takes a list of the value's name and the quantity. */}}
{{- define "longhaul.amount" -}}
{{- $text := toString (last .) -}}
{{- $form := "^[+]?((?:[0-9]+[.]?[0-9]*|[.][0-9]+)(?:[eE][+-]?[0-9]+$)?)([numkMGTPE]|[KMGTPE]i)?$" -}}
{{- if not (regexMatch $form $text) -}}
  {{- fail (printf "the value %s: %q is not a quantity such as 500m, 2, 512Mi or 1G" (first .) $text) -}}
{{- end -}}
{{- $decimal := dict "n" 1e-9 "u" 1e-6 "m" 1e-3 "" 1.0 "k" 1e3 "M" 1e6 "G" 1e9 "T" 1e12 "P" 1e15 "E" 1e18 -}}
{{- $binary := dict "Ki" 0x1p10 "Mi" 0x1p20 "Gi" 0x1p30 "Ti" 0x1p40 "Pi" 0x1p50 "Ei" 0x1p60 -}}
{{- mulf (regexReplaceAll $form $text "${1}") (get (merge $decimal $binary) (regexReplaceAll $form $text "${2}")) -}}
{{- end -}}

{{- range $part := list "sidecar" "control" "gateway" -}}
  {{- $resources := (get $.Values $part).resources | default dict -}}
  {{- $amounts := dict -}}
  {{- range $section, $quantities := $resources -}}
    {{- range $resource, $quantity := $quantities -}}
      {{- $value := printf "%s.resources.%s.%s" $part $section $resource -}}
      {{- if not (regexMatch "^(cpu|memory|ephemeral-storage|hugepages-.+|.+/.+)$" $resource) -}}
        {{- fail (printf "the value %s: no such resource; choose from cpu, memory and ephemeral-storage" $value) -}}
      {{- end -}}
      {{- if not (kindIs "invalid" $quantity) -}}
        {{- $_ := set $amounts (printf "%s.%s" $section $resource) (include "longhaul.amount" (list $value $quantity) | float64) -}}
      {{- end -}}
    {{- end -}}
  {{- end -}}
  {{- range $resource, $limit := $resources.limits -}}
    {{- $value := printf "%s.resources.limits.%s" $part $resource -}}
    {{- $amount := get $amounts (print "limits." $resource) -}}
    {{- if kindIs "invalid" $limit -}}
    {{- else if and (eq $resource "memory") (ne $part "control") (lt $amount (float64 $names.leastMemoryBytes)) -}}
      {{- fail (printf "the value %s: %v is too small: the least is %dMi" $value $limit (div $names.leastMemoryBytes 1048576)) -}}
    {{- else if lt $amount (get $amounts (print "requests." $resource) | default 0.0) -}}
      {{- fail (printf "the value %s: %v is less than %s.resources.requests.%s, which is %v" $value $limit $part $resource (get $resources.requests $resource)) -}}
    {{- end -}}
  {{- end -}}
{{- end -}}

{{- range $part := list "sidecar" "gateway" -}}
  {{- $given := list -}}
  {{- range (get $.Values $part).extraArgs -}}
    {{- $flag := splitList "=" . | first -}}
    {{- if not (has $flag $names.runFlags) -}}
      {{- fail (printf "the value %s.extraArgs: %q is not a flag of `longhaul run`; write --flag or --flag=value, with one of %s" $part $flag (join ", " $names.runFlags)) -}}
    {{- else if has $flag (list "--admin" "--sidecar") -}}
      {{- fail (printf "the value %s.extraArgs: the chart sets %s; gateway.adminPort and the annotation longhaul/admin-port move the port" $part $flag) -}}
    {{- end -}}
    {{- $given = append $given $flag -}}
  {{- end -}}
  {{- if and (has "--algorithm" $given) (not (has "--remote" $given)) (or (eq $part "gateway") $.Values.control.enabled) -}}
    {{- fail (printf "the value %s.extraArgs: --algorithm goes with --remote; name the algorithm in the policy" $part) -}}
  {{- end -}}
{{- end -}}
