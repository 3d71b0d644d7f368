{{- if include "longhaul.controlRuns" . }}
{{- $name := printf "%s-control" (include "longhaul.name" .) }}
{{- $component := list . "control" }}
{{- $xds := .Values.control.enabled }}
{{- $webhook := eq (include "longhaul.injection" .) "webhook" }}
{{- $settings := dict "ca.crt" (include "longhaul.ca" . | printf "%s\n") }}
{{- if $webhook }}
{{- $_ := set $settings "sidecar.json" (include "longhaul.sidecarValues" .) }}
{{- end }}
{{- if ne .Values.control.tls.existingSecret $name }}
apiVersion: v1
kind: Secret
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "longhaul.labels" $component | nindent 4 }}
  annotations:
    # Running sidecars hold its CA, so it must outlast a spell without the control plane.
    helm.sh/resource-policy: keep
data:
  {{- range $key, $value := include "longhaul.credentials" . | fromJson }}
  {{ $key }}: {{ b64enc $value | quote }}
  {{- end }}
---
{{- end }}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "longhaul.labels" $component | nindent 4 }}
data: {{- toYaml $settings | nindent 2 }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "longhaul.labels" $component | nindent 4 }}
spec:
  replicas: {{ .Values.control.replicas }}
  # For the Service to lead to a new replica before `helm --wait` returns.
  minReadySeconds: 2
  selector:
    matchLabels: {{- include "longhaul.selector" $component | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "longhaul.labels" $component | nindent 8 }}
        longhaul/inject: disabled
      annotations:
        # A new CA or a new sidecar rolls the replicas.
        checksum/settings: {{ toJson $settings | sha256sum }}
    spec:
      {{- include "longhaul.podSettings" (list . .Values.control) | nindent 6 }}
      serviceAccountName: {{ $name }}
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {{- include "longhaul.selector" $component | nindent 14 }}
      containers:
        - name: control
          image: {{ include "longhaul.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args:
            - control
            - --admin=:9471
            - --tls-cert=/etc/longhaul/tls/tls.crt
            - --tls-key=/etc/longhaul/tls/tls.key
            {{- if $xds }}
            - --config=/etc/longhaul/policy/policy.yaml
            - --listen=:18000
            - --token-audience=longhaul
            {{- end }}
            {{- if $webhook }}
            # The kubelet's port, which firewalls open to the API server.
            - --webhook=:10250
            - --webhook-values=/etc/longhaul/settings/sidecar.json
            {{- end }}
          env:
            # For `longhaul status --nodes` in this container.
            - {name: LONGHAUL_ADMIN, value: "127.0.0.1:9471"}
            - name: LONGHAUL_MEMORY_LIMIT
              valueFrom: {resourceFieldRef: {resource: limits.memory}}
          ports:
            - {name: xds, containerPort: 18000}
            - {name: webhook, containerPort: 10250}
            - {name: longhaul-admin, containerPort: 9471}
          readinessProbe:
            httpGet: {path: /readyz, port: 9471}
            periodSeconds: 2
            timeoutSeconds: 5
          livenessProbe:
            httpGet: {path: /healthz, port: 9471}
            timeoutSeconds: 5
          resources: {{ toJson .Values.control.resources }}
          securityContext: {{- include "longhaul.unprivileged" . | nindent 12 }}
          terminationMessagePolicy: FallbackToLogsOnError
          volumeMounts:
            {{- if $xds }}
            - {name: policy, mountPath: /etc/longhaul/policy, readOnly: true}
            {{- end }}
            - {name: settings, mountPath: /etc/longhaul/settings, readOnly: true}
            - {name: tls, mountPath: /etc/longhaul/tls, readOnly: true}
      volumes:
        {{- if $xds }}
        - name: policy
          configMap: {name: {{ include "longhaul.name" . }}-policy}
        {{- end }}
        - name: settings
          configMap: {name: {{ $name }}}
        - name: tls
          secret: {secretName: {{ .Values.control.tls.existingSecret | default $name | quote }}}
---
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "longhaul.labels" $component | nindent 4 }}
spec:
  selector: {{- include "longhaul.selector" $component | nindent 4 }}
  ports:
    # "tls" keeps a mesh from reading the stream as plain gRPC.
    - {name: tls-xds, port: 18000, targetPort: xds, appProtocol: tls}
    {{- if $webhook }}
    - {name: tls-webhook, port: 443, targetPort: webhook, appProtocol: tls}
    {{- end }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "longhaul.labels" $component | nindent 4 }}
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {{- include "longhaul.selector" $component | nindent 6 }}
{{- end }}
