# The same as in charts/longhaul/templates, where the reasons are.
# partsFor fills in the empty values.

container:
  name: longhaul
  image: ""
  imagePullPolicy: IfNotPresent
  restartPolicy: Always
  args: []
  ports:
    - {name: longhaul-admin, containerPort: 9470}
  startupProbe:
    httpGet: {path: /readyz, port: 9470}
    periodSeconds: 1
    failureThreshold: 60
  livenessProbe:
    httpGet: {path: /healthz, port: 9470}
    periodSeconds: 10
    timeoutSeconds: 5
    failureThreshold: 6
  resources:
    requests: {cpu: 100m, memory: 128Mi}
    limits: {cpu: "2", memory: 512Mi}
  securityContext:
    runAsUser: 0
    runAsNonRoot: false
    privileged: false
    allowPrivilegeEscalation: false
    readOnlyRootFilesystem: true
    capabilities: {drop: [ALL], add: [NET_ADMIN, BPF]}
    seccompProfile: {type: RuntimeDefault}
  terminationMessagePolicy: FallbackToLogsOnError
  volumeMounts:
    - {name: longhaul-tun, mountPath: /dev/net/tun}
    - {name: longhaul-state, mountPath: /var/lib/longhaul}
volumes:
  - name: longhaul-tun
    hostPath: {path: /dev/net/tun, type: CharDevice}
  - name: longhaul-state
    emptyDir: {}

# What a sidecar needs besides to follow the control plane.
control:
  env:
    - name: POD_NAME
      valueFrom: {fieldRef: {fieldPath: metadata.name}}
    - name: POD_NAMESPACE
      valueFrom: {fieldRef: {fieldPath: metadata.namespace}}
    - name: LONGHAUL_XDS_CA_PEM
      value: ""
  volumeMounts:
    - {name: longhaul-token, mountPath: /var/run/secrets/longhaul, readOnly: true}
  volumes:
    - name: longhaul-token
      projected:
        sources:
          - serviceAccountToken: {audience: longhaul, path: token}
