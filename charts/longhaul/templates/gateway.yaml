{{- if .Values.gateway.enabled }}
{{- $gateway := .Values.gateway }}
{{- if not (or $gateway.nodeSelector $gateway.allNodes) }}
{{- fail "set gateway.nodeSelector to the nodes that should run the gateway, or gateway.allNodes=true" }}
{{- end }}
{{- if and $gateway.nodeSelector $gateway.allNodes }}
{{- fail "set gateway.nodeSelector or gateway.allNodes, not both" }}
{{- end }}
{{- $scheduling := deepCopy $gateway }}
{{- if $gateway.allNodes }}
{{- $_ := set $scheduling "tolerations" (list (dict "operator" "Exists")) }}
{{- end }}
{{- $component := list . "gateway" }}
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: {{ include "longhaul.name" . }}-gateway
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "longhaul.labels" $component | nindent 4 }}
spec:
  selector:
    matchLabels: {{- include "longhaul.selector" $component | nindent 6 }}
  # An interface takes one proxy at a time, so the old pod has to go first.
  updateStrategy:
    type: RollingUpdate
    rollingUpdate: {maxSurge: 0, maxUnavailable: 1}
  template:
    metadata:
      labels:
        {{- include "longhaul.labels" $component | nindent 8 }}
        longhaul/inject: disabled
    spec:
      {{- include "longhaul.podSettings" (list . $scheduling) | nindent 6 }}
      hostNetwork: true
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: {{ int $gateway.terminationGracePeriodSeconds }}
      containers:
        - name: longhaul
          image: {{ include "longhaul.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args:
            - run
            {{- include "longhaul.gatewayArgs" . | nindent 12 }}
          env:
            - name: NODE_NAME
              valueFrom: {fieldRef: {fieldPath: spec.nodeName}}
            # For `longhaul status` in this container.
            - {name: LONGHAUL_ADMIN, value: "127.0.0.1:{{ int $gateway.adminPort }}"}
          resources: {{ toJson $gateway.resources }}
          ports:
            - {name: longhaul-admin, containerPort: {{ int $gateway.adminPort }}}
          startupProbe:
            httpGet: {path: /readyz, port: {{ int $gateway.adminPort }}}
            periodSeconds: 1
            failureThreshold: 60
          # Slow to give up, because a kill loses the bytes that the proxy holds.
          livenessProbe:
            httpGet: {path: /healthz, port: {{ int $gateway.adminPort }}}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          securityContext: {{ (.Files.Get "files/sidecar.yaml" | fromYaml).container.securityContext | toJson }}
          terminationMessagePolicy: FallbackToLogsOnError
          volumeMounts:
            - {name: longhaul-tun, mountPath: /dev/net/tun}
            - {name: longhaul-state, mountPath: /var/lib/longhaul}
            - {name: policy, mountPath: /etc/longhaul, readOnly: true}
      volumes:
        - name: longhaul-tun
          hostPath: {path: /dev/net/tun, type: CharDevice}
        # The node's connections outlive the pod, so the record that lets a new pod
        # take them up, or reset those that lost bytes in a crash, must too.
        - name: longhaul-state
          hostPath: {path: /var/lib/longhaul-gateway, type: DirectoryOrCreate}
        - name: policy
          configMap: {name: {{ include "longhaul.name" . }}-policy}
{{- end }}
