{{- if eq (include "longhaul.injection" .) "webhook" }}
{{- $name := include "longhaul.name" . }}
{{- $pattern := (.Files.Get "files/names.yaml" | fromYaml).keyPattern }}
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingWebhookConfiguration
metadata:
  name: {{ $name }}-inject
  labels: {{- include "longhaul.labels" (list . "injection") | nindent 4 }}
# It is asked about all that is in a labelled namespace, and elsewhere only about
# objects with a label or an annotation that may be meant for longhaul.
webhooks:
  {{- range $scope, $operator := dict "labelled" "Exists" "other" "DoesNotExist" }}
  - name: {{ $scope }}-namespaces.inject.longhaul
    # A pod without the sidecar is only slower.
    failurePolicy: Ignore
    timeoutSeconds: 5
    sideEffects: None
    admissionReviewVersions: [v1]
    clientConfig:
      service: {name: {{ $name }}-control, namespace: {{ $.Release.Namespace | quote }}, path: /inject}
      caBundle: {{ include "longhaul.ca" $ | b64enc }}
    rules:
      - {apiGroups: [""], apiVersions: [v1], operations: [CREATE], resources: [pods]}
      # These only ever get warnings.
      - {apiGroups: [""], apiVersions: [v1], operations: [CREATE, UPDATE], resources: [namespaces]}
      - {apiGroups: [apps], apiVersions: [v1], operations: [CREATE, UPDATE], resources: [deployments, statefulsets, daemonsets]}
      - {apiGroups: [batch], apiVersions: [v1], operations: [CREATE, UPDATE], resources: [jobs, cronjobs]}
    namespaceSelector:
      matchExpressions: [{key: longhaul/inject, operator: {{ $operator }}}]
    matchConditions:
      - name: is-not-an-opted-out-pod
        expression: >-
          request.kind.kind != "Pod" || object.metadata.?labels[?"longhaul/inject"].orValue("") != "disabled"
      {{- if eq $scope "other" }}
      - name: mentions-longhaul
        expression: >-
          [object.?metadata, object.?spec.?template.?metadata, object.?spec.?jobTemplate.?spec.?template.?metadata].exists(m,
          [m.?labels, m.?annotations].exists(pairs, pairs.orValue({}).exists(key, key.matches({{ toJson $pattern }}))))
      {{- end }}
  {{- end }}
{{- end }}
