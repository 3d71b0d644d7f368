{{- if eq (include "longhaul.injection" .) "admissionPolicy" }}
{{- $api := "admissionregistration.k8s.io/v1" }}
{{- if semverCompare "<1.36.0-0" .Capabilities.KubeVersion.Version }}
{{- $api = "admissionregistration.k8s.io/v1beta1" }}
{{- if not (.Capabilities.APIVersions.Has (print $api "/MutatingAdmissionPolicy")) }}
{{- fail (printf "the value injection.method: admissionPolicy needs Kubernetes 1.36, or the beta of MutatingAdmissionPolicy, which this %s lacks; choose webhook" .Capabilities.KubeVersion.Version) }}
{{- end }}
{{- end }}
{{- $name := printf "%s-inject" (include "longhaul.name" .) }}
{{- $names := .Files.Get "files/names.yaml" | fromYaml }}
{{- $values := include "longhaul.sidecarValues" . | fromJson }}
{{- $parts := .Files.Get "files/sidecar.yaml" | fromYaml }}
{{- $resources := dict }}
{{- range $section := list "requests" "limits" }}
  {{- $_ := set $resources $section dict }}
  {{- range $resource, $quantity := get $values.resources $section | default dict }}
    {{- if not (kindIs "invalid" $quantity) }}
      {{- $_ := set (get $resources $section) $resource (toJson $quantity | trimAll "\"") }}
    {{- end }}
  {{- end }}
{{- end }}
{{- $container := $parts.container }}
{{- $_ := set $container "image" $values.image }}
{{- $_ := set $container "imagePullPolicy" $values.pullPolicy }}
{{- $_ := set $container "resources" $resources }}
{{- $control := dict "args" list "env" list "volumeMounts" list "volumes" list }}
{{- with $values.control }}
  {{- $control = $parts.control }}
  {{- $_ := set $control "args" (prepend $control.args (print "--xds=" .address)) }}
  {{- $_ := set (last $control.env) "value" .ca }}
{{- end }}
{{- $hasRoutes := or $values.control (regexMatch "(^| )--(remote|xds|config)=" (join " " $values.extraArgs)) }}
# This fits files/sidecar.yaml to a pod as the program does, and a test holds the two together.
apiVersion: {{ $api }}
kind: MutatingAdmissionPolicy
metadata:
  name: {{ $name }}
  labels: {{- include "longhaul.labels" (list . "injection") | nindent 4 }}
spec:
  # A pod without the sidecar is only slower.
  failurePolicy: Ignore
  reinvocationPolicy: Never
  matchConstraints:
    resourceRules:
      - {apiGroups: [""], apiVersions: [v1], operations: [CREATE], resources: [pods]}
    namespaceSelector:
      matchExpressions:
        - {key: pod-security.kubernetes.io/enforce, operator: NotIn, values: [baseline, restricted]}
  matchConditions:
    - name: has-its-own-network
      expression: "!object.spec.?hostNetwork.orValue(false)"
    - name: can-load-bpf
      expression: >-
        object.spec.?hostUsers.orValue(true) && object.spec.?os.?name
        .or(object.spec.?nodeSelector[?"kubernetes.io/os"]).or(object.spec.?nodeSelector[?"beta.kubernetes.io/os"])
        .orValue("linux") == "linux"
    - name: is-not-a-mirror
      expression: '!object.metadata.?annotations[?"kubernetes.io/config.mirror"].hasValue()'
    - name: has-no-sidecar-yet
      expression: >-
        !(object.spec.?initContainers.orValue([]) + object.spec.containers).exists(c, c.name == "longhaul")
    {{- if not $hasRoutes }}
    - name: has-routes
      expression: >-
        ["longhaul/remote", "longhaul/algorithm", "longhaul/split"].exists(key,
        object.metadata.?annotations[?key].orValue("").matches("[^,\\s]"))
    {{- end }}
  # A faulty annotation counts as unset here. validation.yaml then refuses the pod.
  variables:
    {{- include "longhaul.annotationVariables" . | nindent 4 }}
    - name: port
      expression: >-
        variables.adminPort.matches("^[0-9]{1,5}$") ? int(variables.adminPort)
        : {{ untilStep 9470 9502 1 | toJson }}.filter(port,
        !variables.application.exists(c, c.?ports.orValue([]).exists(p, p.containerPort == port)))[0]
    - name: raisesGrace
      expression: >-
        object.spec.?terminationGracePeriodSeconds.orValue({{ int $names.usualGraceSeconds }}) == {{ int $names.usualGraceSeconds }}
        && object.spec.?restartPolicy.orValue("") in ["Never", "OnFailure"]
    - name: grace
      expression: >-
        variables.raisesGrace ? {{ int $names.jobGraceSeconds }} : object.spec.?terminationGracePeriodSeconds.orValue({{ int $names.usualGraceSeconds }})
    - name: followsControl
      expression: variables.remotes == [] && {{ not (empty $values.control) }}
    # An annotation's text only ever follows the = of one argument, so it cannot add a flag.
    - name: args
      expression: >-
        ["run", "--admin=:" + string(variables.port), "--drain-timeout=" + string([variables.grace - {{ int $names.drainMarginSeconds }}, 1].max()) + "s"]
        + (variables.remotes == [] ? {{ toJson $control.args }} : variables.remotes.map(r, "--remote=" + r))
        + (variables.algorithm == "" ? [] : ["--algorithm=" + variables.algorithm])
        + (variables.split == "" ? [] : ["--split=" + variables.split])
        + {{ toJson $values.extraArgs }}
        + (variables.followsControl && variables.waitSeconds >= 0 ? ["--xds-wait=" + string(variables.waitSeconds) + "s"] : [])
    {{- range $resource := list "cpu" "memory" }}
    {{- $usualLimit := get $resources.limits $resource | toJson }}
    - name: {{ $resource }}OfPod
      expression: object.spec.?resources.?limits[?"{{ $resource }}"].orValue("")
    - name: {{ $resource }}Least
      expression: >-
        isQuantity(variables.{{ $resource }}Request) ? variables.{{ $resource }}Request
        : variables.{{ $resource }}OfPod != "" || object.spec.?resources.?requests[?"{{ $resource }}"].hasValue() ? "0"
        : {{ get $resources.requests $resource | toJson }}
    - name: {{ $resource }}Most
      expression: >-
        isQuantity(variables.{{ $resource }}Limit) ? variables.{{ $resource }}Limit
        : {{ $usualLimit }} != "" && variables.{{ $resource }}OfPod != ""
        && quantity({{ $usualLimit }}).isGreaterThan(quantity(variables.{{ $resource }}OfPod)) ? variables.{{ $resource }}OfPod
        : {{ $usualLimit }}
    # If the request is over the limit, the one that the pod asked for serves as both.
    - name: {{ $resource }}Both
      expression: >-
        variables.{{ $resource }}Least == "" || variables.{{ $resource }}Most == ""
        || !quantity(variables.{{ $resource }}Least).isGreaterThan(quantity(variables.{{ $resource }}Most)) ? ""
        : isQuantity(variables.{{ $resource }}Request) ? variables.{{ $resource }}Request : variables.{{ $resource }}Most
    {{- end }}
    - name: quantities
      expression: >-
        [["requests/cpu", string(variables.cpuBoth == "" ? variables.cpuLeast : variables.cpuBoth)],
        ["limits/cpu", string(variables.cpuBoth == "" ? variables.cpuMost : variables.cpuBoth)],
        ["requests/memory", string(variables.memoryBoth == "" ? variables.memoryLeast : variables.memoryBoth)],
        ["limits/memory", string(variables.memoryBoth == "" ? variables.memoryMost : variables.memoryBoth)]]
    - name: container
      expression: >-
        {{ include "longhaul.cel" $container }}
    - name: env
      expression: >-
        variables.followsControl ? {{ include "longhaul.cel" $control.env }} : []
    - name: mounts
      expression: >-
        variables.followsControl ? {{ include "longhaul.cel" $control.volumeMounts }} : []
    - name: volumes
      expression: >-
        {{ include "longhaul.cel" $parts.volumes }}
        + (variables.followsControl ? {{ include "longhaul.cel" $control.volumes }} : [])
  mutations:
    - patchType: JSONPatch
      jsonPatch:
        expression: |-
          (has(object.metadata.labels) ? [] : [JSONPatch{op: "add", path: "/metadata/labels", value: {}}])
          + (has(object.metadata.annotations) ? [] : [JSONPatch{op: "add", path: "/metadata/annotations", value: {}}])
          + (has(object.spec.initContainers) ? [] : [JSONPatch{op: "add", path: "/spec/initContainers", value: []}])
          + (has(object.spec.volumes) ? [] : [JSONPatch{op: "add", path: "/spec/volumes", value: []}])
          + (!variables.raisesGrace ? [] : [
            JSONPatch{op: "add", path: "/metadata/annotations/longhaul~1grace-period", value: "raised"},
            JSONPatch{op: "add", path: "/spec/terminationGracePeriodSeconds", value: variables.grace}
          ])
          + [
            JSONPatch{op: "add", path: "/metadata/labels/longhaul~1sidecar", value: "injected"},
            JSONPatch{op: "add", path: "/spec/initContainers/0", value: variables.container},
            JSONPatch{op: "add", path: "/spec/initContainers/0/args", value: variables.args},
            JSONPatch{op: "replace", path: "/spec/initContainers/0/env/1/value", value: "127.0.0.1:" + string(variables.port)},
            JSONPatch{op: "replace", path: "/spec/initContainers/0/ports/0/containerPort", value: variables.port}
          ]
          + variables.quantities.filter(q, q[1] != "").map(q, JSONPatch{op: "add", path: "/spec/initContainers/0/resources/" + q[0], value: q[1]})
          + variables.env.map(e, JSONPatch{op: "add", path: "/spec/initContainers/0/env/-", value: e})
          + variables.mounts.map(m, JSONPatch{op: "add", path: "/spec/initContainers/0/volumeMounts/-", value: m})
          + variables.volumes
            .filter(v, !object.spec.?volumes.orValue([]).exists(own, own.name == v.name))
            .map(v, JSONPatch{op: "add", path: "/spec/volumes/-", value: v})
{{- range $scope, $match := include "longhaul.askingPods" . | fromYaml }}
---
apiVersion: {{ $api }}
kind: MutatingAdmissionPolicyBinding
metadata:
  name: {{ $name }}-{{ $scope }}
  labels: {{- include "longhaul.labels" (list $ "injection") | nindent 4 }}
spec:
  policyName: {{ $name }}
  matchResources: {{ toJson $match }}
{{- end }}
{{- end }}
