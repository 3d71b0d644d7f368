{{- if eq (include "longhaul.injection" .) "admissionPolicy" }}
{{- $names := .Files.Get "files/names.yaml" | fromYaml }}
{{- $name := printf "%s-annotations" (include "longhaul.name" .) }}
# This refuses a pod with a faulty annotation, and says why, as the webhook does.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: {{ $name }}
  labels: {{- include "longhaul.labels" (list . "injection") | nindent 4 }}
spec:
  failurePolicy: Fail
  matchConstraints:
    resourceRules:
      - {apiGroups: [""], apiVersions: [v1], operations: [CREATE], resources: [pods]}
  matchConditions:
    - name: has-a-sidecar
      expression: object.spec.?initContainers.orValue([]).exists(c, c.name == "longhaul")
  variables:
    {{- include "longhaul.annotationVariables" . | nindent 4 }}
    - name: badRemotes
      expression: variables.remotes.filter(r, !isIP(r) && !(isCIDR(r) && cidr(r) == cidr(r).masked()))
    # `longhaul inject --remote` gives a pod remotes without the annotation.
    - name: hasRemotes
      expression: >-
        object.spec.initContainers.exists(c, c.name == "longhaul" && c.?args.orValue([]).exists(a, a.startsWith("--remote=")))
  validations:
    - expression: variables.badRemotes == []
      messageExpression: >-
        "annotation longhaul/remote: " + strings.quote(variables.badRemotes[0])
        + " is neither an address nor a prefix without host bits, such as 10.8.0.0/16"
    - expression: variables.algorithm.lowerAscii() in {{ append $names.algorithmSpellings "" | toJson }}
      messageExpression: >-
        "annotation longhaul/algorithm: unknown algorithm " + strings.quote(variables.algorithm)
        + "; choose from {{ join ", " $names.algorithms }}"
    - expression: variables.algorithm == "" || variables.hasRemotes
      message: annotation longhaul/algorithm needs the annotation longhaul/remote
    - expression: variables.split.lowerAscii() in ["", "auto", "always"]
      messageExpression: >-
        "annotation longhaul/split: unknown value " + strings.quote(variables.split) + "; choose from auto, always"
    - expression: variables.split == "" || variables.hasRemotes
      message: annotation longhaul/split needs the annotation longhaul/remote
    - expression: >-
        variables.wait.lowerAscii() in {{ append $names.disabled "" | toJson }}
        || variables.waitSeconds >= 0 && variables.waitSeconds <= {{ int $names.longestWaitSeconds }}
      messageExpression: >-
        "annotation longhaul/wait-for-policy: " + strings.quote(variables.wait) + " is not true, false or a time of up to 24h, such as 90s"
    - expression: >-
        variables.adminPort == ""
        || variables.adminPort.matches("^[0-9]{1,5}$") && int(variables.adminPort) >= 1024 && int(variables.adminPort) <= 65535
      messageExpression: >-
        "annotation longhaul/admin-port: " + strings.quote(variables.adminPort) + " is not a port from 1024 to 65535"
    - expression: >-
        !variables.application.exists(c, c.?ports.orValue([]).exists(p, string(p.containerPort) == variables.adminPort))
      messageExpression: >-
        "annotation longhaul/admin-port: the application uses port " + variables.adminPort
    {{- range $resource := list "cpu" "memory" }}
    {{- range $bound := list "Request" "Limit" }}
    - expression: variables.{{ $resource }}{{ $bound }} == "" || isQuantity(variables.{{ $resource }}{{ $bound }})
      messageExpression: >-
        "annotation longhaul/{{ $resource }}-{{ lower $bound }}: " + strings.quote(variables.{{ $resource }}{{ $bound }})
        + " is not a quantity such as 500m, 2, 512Mi or 1G"
    {{- end }}
    - expression: >-
        !isQuantity(variables.{{ $resource }}Request) || !isQuantity(variables.{{ $resource }}Limit)
        || !quantity(variables.{{ $resource }}Limit).isLessThan(quantity(variables.{{ $resource }}Request))
      messageExpression: >-
        "annotation longhaul/{{ $resource }}-limit: " + variables.{{ $resource }}Limit + " is less than longhaul/{{ $resource }}-request"
    {{- end }}
    - expression: >-
        !isQuantity(variables.memoryLimit) || !quantity(variables.memoryLimit).isLessThan(quantity("{{ int64 $names.leastMemoryBytes }}"))
      messageExpression: >-
        "annotation longhaul/memory-limit: " + variables.memoryLimit + " is too small: the least is {{ div $names.leastMemoryBytes 1048576 }}Mi"
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: {{ $name }}
  labels: {{- include "longhaul.labels" (list . "injection") | nindent 4 }}
spec:
  policyName: {{ $name }}
  validationActions: [Deny]
  matchResources:
    objectSelector:
      matchLabels: {longhaul/sidecar: injected}
{{- end }}
