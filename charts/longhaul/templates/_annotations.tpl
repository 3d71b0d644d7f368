{{/* A pod's annotations, as variables of an admission policy. */}}
{{- define "longhaul.annotationVariables" -}}
{{- $names := .Files.Get "files/names.yaml" | fromYaml -}}
- name: remotes
  expression: object.metadata.?annotations[?"longhaul/remote"].orValue("").findAll("[^,\\s]+")
{{- range $variable, $key := dict "algorithm" "algorithm" "split" "split" "adminPort" "admin-port" "wait" "wait-for-policy" "cpuRequest" "cpu-request" "cpuLimit" "cpu-limit" "memoryRequest" "memory-request" "memoryLimit" "memory-limit" }}
- name: {{ $variable }}
  expression: object.metadata.?annotations[?"longhaul/{{ $key }}"].orValue("").trim()
{{- end }}
# Negative if the pod names no wait.
- name: waitSeconds
  expression: >-
    variables.wait.lowerAscii() in {{ toJson $names.enabled }} ? {{ int $names.longestWaitSeconds }}
    : variables.wait.matches("^([0-9]{1,5}[hms]){1,3}$") ? duration(variables.wait).getSeconds() : -1
- name: application
  expression: (object.spec.?initContainers.orValue([]) + object.spec.containers).filter(c, c.name != "longhaul")
{{- end -}}
