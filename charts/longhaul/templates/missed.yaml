{{- if and .Values.injection.enabled (semverCompare ">=1.30.0-0" .Capabilities.KubeVersion.Version) }}
{{- $name := printf "%s-missed" (include "longhaul.name" .) }}
{{- $labels := include "longhaul.labels" (list . "injection") }}
# The API server itself warns of a pod that injection has passed over, as it does while
# the webhook is down. This refuses nothing.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: {{ $name }}
  labels: {{- $labels | nindent 4 }}
spec:
  failurePolicy: Ignore
  matchConstraints:
    resourceRules:
      - {apiGroups: [""], apiVersions: [v1], operations: [CREATE], resources: [pods]}
  matchConditions:
    - name: is-not-a-mirror
      expression: '!object.metadata.?annotations[?"kubernetes.io/config.mirror"].hasValue()'
  validations:
    - expression: object.metadata.?labels[?"longhaul/sidecar"].hasValue()
      {{- if eq (include "longhaul.injection" .) "webhook" }}
      message: "longhaul: no sidecar: the webhook did not answer, so this pod's traffic goes direct"
      {{- else }}
      message: "longhaul: no sidecar: it does not suit this pod or its namespace's Pod Security level, or would have no routes"
      {{- end }}
{{- range $scope, $match := include "longhaul.askingPods" . | fromYaml }}
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: {{ $name }}-{{ $scope }}
  labels: {{- $labels | nindent 4 }}
spec:
  policyName: {{ $name }}
  validationActions: [Warn, Audit]
  matchResources: {{ toJson $match }}
{{- end }}
{{- end }}
