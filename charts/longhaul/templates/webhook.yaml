{{- if eq (include "longhaul.injection" .) "webhook" }}
{{- $name := include "longhaul.name" . }}
{{- $pattern := (.Files.Get "files/names.yaml" | fromYaml).keyPattern }}
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingWebhookConfiguration
metadata:
  name: {{ $name }}-inject
  labels: {{- include "longhaul.labels" (list . "injection") | nindent 4 }}
# It is asked about all that is in a labelled namespace, and elsewhere only about objects
# with a label or an annotation that may be meant for longhaul. Only pods are changed.
# The warnings have names of their own, so that the API server counts missed pods apart.
webhooks:
  {{- range $job := list "inject" "warn" }}
  {{- range $scope, $operator := dict "labelled" "Exists" "other" "DoesNotExist" }}
  - name: {{ $scope }}-namespaces.{{ $job }}.longhaul
    # A pod without the sidecar is only slower.
    failurePolicy: Ignore
    sideEffects: None
    admissionReviewVersions: [v1]
    clientConfig:
      service: {name: {{ $name }}-control, namespace: {{ $.Release.Namespace | quote }}, path: /inject}
      caBundle: {{ include "longhaul.ca" $ | b64enc }}
    namespaceSelector:
      matchExpressions: [{key: longhaul/inject, operator: {{ $operator }}}]
    {{- if eq $job "inject" }}
    timeoutSeconds: 5
    rules:
      - {apiGroups: [""], apiVersions: [v1], operations: [CREATE], resources: [pods]}
    objectSelector:
      matchExpressions: [{key: longhaul/inject, operator: NotIn, values: [disabled]}]
    {{- else }}
    timeoutSeconds: 2
    rules:
      - {apiGroups: [""], apiVersions: [v1], operations: [CREATE, UPDATE], resources: [namespaces]}
      - {apiGroups: [apps], apiVersions: [v1], operations: [CREATE, UPDATE], resources: [deployments, statefulsets, daemonsets]}
      - {apiGroups: [batch], apiVersions: [v1], operations: [CREATE, UPDATE], resources: [jobs, cronjobs]}
    # Mending the control plane must not wait for it.
    objectSelector:
      matchExpressions: [{key: app.kubernetes.io/name, operator: NotIn, values: [longhaul]}]
    {{- end }}
    {{- if eq $scope "other" }}
    matchConditions:
      - name: mentions-longhaul
        expression: >-
          [object.?metadata, object.?spec.?template.?metadata, object.?spec.?jobTemplate.?spec.?template.?metadata].exists(m,
          [m.?labels, m.?annotations].exists(pairs, pairs.orValue({}).exists(key, key.matches({{ toJson $pattern }}))))
    {{- end }}
  {{- end }}
  {{- end }}
{{- end }}
