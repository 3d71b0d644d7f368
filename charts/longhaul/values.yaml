image:
  # Required. No image is published: build one and push it to your registry.
  repository: ""
  # Empty stands for the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
  # Names of Secrets, for the control plane and the gateway. A sidecar is pulled
  # with the secrets of its own pod.
  pullSecrets: []

# The text of a policy file, for the control plane and the gateway. Pass it with
# `--set-file policy=policy.yaml`. An upgrade that would fall back to this one fails.
policy: |
  # No policy was given.
  version: 1
  routes: []

injection:
  # Add the sidecar to pods labelled longhaul/inject=enabled, or in a namespace so
  # labelled.
  enabled: true
  # webhook, or admissionPolicy, which runs in the API server and needs Kubernetes 1.36.
  method: webhook

sidecar:
  # The proxy sizes its buffers by the memory limit. A pod's annotations overrule these.
  resources:
    requests: {cpu: 100m, memory: 128Mi}
    limits: {memory: 512Mi}
  # Further flags of `longhaul run`.
  extraArgs: []

control:
  # Serve the policy to sidecars. Without it, each pod names its own remotes, and
  # these pods run only for the webhook.
  enabled: true
  replicas: 2
  # By default the chart makes a CA and a certificate when it is installed, and keeps
  # them across upgrades. Tools that run `helm template`, as Argo CD does, would get
  # new ones each time: with those, bring your own.
  tls:
    # A kubernetes.io/tls Secret in the release's namespace, valid for the name
    # <Service>.<namespace>.svc, and the PEM text of the CA that signed it.
    existingSecret: ""
    ca: ""
  # These also apply to the pod that checks the values before an install or an upgrade.
  resources:
    requests: {cpu: 50m, memory: 64Mi}
    limits: {memory: 512Mi}
  nodeSelector: {}
  tolerations: []
  priorityClassName: ""

gateway:
  # Run the proxy on the nodes' own interfaces, for all their pods.
  enabled: false
  # Every Linux node, whatever its taints. Or pick some with nodeSelector.
  allNodes: false
  nodeSelector: {}
  tolerations: []
  priorityClassName: ""
  # Empty stands for the interfaces of the node's default routes.
  interfaces: []
  # Health and metrics, on every address of the node.
  adminPort: 9470
  # A stop may spend all of this but 5 seconds on delivering acknowledged bytes.
  terminationGracePeriodSeconds: 60
  resources:
    requests: {cpu: 100m, memory: 256Mi}
    limits: {memory: 2Gi}
  extraArgs: []

monitoring:
  # These two need the Prometheus operator.
  podMonitor: false
  alerts: false
  # A ConfigMap labelled grafana_dashboard=1.
  dashboard: false
  # Added to all three, for the selectors of your Prometheus and Grafana.
  labels: {}
