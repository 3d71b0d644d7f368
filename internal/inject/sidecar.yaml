# The sidecar, for `longhaul inject`, the webhook and the chart's admission policy.
# The empty values, the port and the resources are set for each pod.

container:
  name: longhaul
  image: ""
  imagePullPolicy: IfNotPresent
  restartPolicy: Always
  args: []
  # Variables, because an image of longhaul 0.1 would refuse an unknown flag.
  env:
    - {name: LONGHAUL_SIDECAR, value: "true"}
    # For `longhaul status`.
    - {name: LONGHAUL_ADMIN, value: "127.0.0.1:9470"}
  ports:
    - {name: longhaul-admin, containerPort: 9470}
  # A mesh sends every other kind of probe through its own proxy, which starts later.
  # There is no liveness probe, and this one outlasts the longest wait for a policy:
  # the container restarts its proxy itself, so that the pod stays in service.
  startupProbe:
    exec: {command: [longhaul, status]}
    periodSeconds: 1
    timeoutSeconds: 5
    failureThreshold: 90000
  lifecycle:
    preStop:
      exec: {command: [longhaul, prestop]}
  # No CPU limit: any figure is over some namespace's LimitRange or quota.
  resources:
    requests: {cpu: 100m, memory: 128Mi}
    limits: {memory: 512Mi}
  securityContext:
    # containerd gives other users none of the added capabilities.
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
    # Kubernetes mounts the pod's API token in every container that has nothing here.
    - {name: longhaul-empty, mountPath: /var/run/secrets/kubernetes.io/serviceaccount, readOnly: true}
volumes:
  - name: longhaul-tun
    hostPath: {path: /dev/net/tun, type: CharDevice}
  - name: longhaul-state
    emptyDir: {}
  - name: longhaul-empty
    emptyDir: {}

# What a sidecar needs besides to follow the control plane.
control:
  args:
    - --xds-token-file=/var/run/secrets/longhaul/token
    - --node-id=$(POD_NAMESPACE)/$(POD_NAME)
    - --node-label=role=sidecar
    - --node-label=namespace=$(POD_NAMESPACE)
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
    # The audience makes the token useless to anyone but the control plane.
    - name: longhaul-token
      projected:
        sources:
          - serviceAccountToken: {audience: longhaul, path: token}
