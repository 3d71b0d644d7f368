//go:build cluster && linux

package cluster

import (
	"strings"
	"testing"

	"github.com/longhaul-proxy/longhaul/internal/host/doctor"
)

const injected, skipped, untouched = "sidecar=<injected>", "sidecar=<skipped>", "sidecar=<>"

func testAdmission(t *testing.T) {
	namespace(t, "on", "longhaul/inject=true")
	namespace(t, "off")
	want(t, namespace(t, "typo", "longhaul/inject=enabeld"), "Warning: longhaul:", `"enabeld"`)
	want(t, namespace(t, "baseline", optIn, "pod-security.kubernetes.io/enforce=baseline"), "Warning: longhaul: no sidecar for its pods")
	want(t, sh(t, "kubectl annotate namespace off longhaul/inject=enabled"), "did you mean the label longhaul/inject?")
	for _, c := range []struct {
		pod  workload
		want []string
	}{
		{workload{namespace: "on"}, []string{injected}},
		{workload{namespace: "off"}, []string{untouched}},
		{workload{namespace: "typo"}, []string{untouched}},
		{workload{namespace: "off", labels: "longhaul/inject: Enabled"}, []string{injected}},
		{workload{namespace: "on", labels: "longhaul/inject: 'false'"}, []string{untouched}},
		{workload{namespace: "on", annotations: "longhaul/inject: disabled"}, []string{skipped, "is taken for the label"}},
		{workload{namespace: "off", annotations: "Longhaul/Inject: enabled"}, []string{injected, "is taken for the label"}},
		{workload{namespace: "on", annotations: "longhaul/remotes: 10.9.0.0/16"}, []string{injected, "did you mean the annotation longhaul/remote?"}},
		{workload{namespace: "off", annotations: "longhaul/remote: 10.9.0.0/16"}, []string{untouched, "has no effect without the label"}},
		{workload{namespace: "on", spec: "nodeSelector: {kubernetes.io/os: windows}"}, []string{skipped, "does not run on Linux"}},
		{workload{namespace: "on", spec: "hostNetwork: true"}, []string{skipped, "node's network"}},
		{workload{namespace: "baseline"}, []string{skipped, "Pod Security level baseline"}},
		{workload{namespace: "on", container: "ports: [{containerPort: 9470}]"}, []string{"--admin=:9471"}},
	} {
		want(t, sh(t, c.pod.admit()), c.want...)
	}

	faulty := workload{namespace: "on", name: "faulty", annotations: "longhaul/memory-limit: 512MB"}
	want(t, refused(t, faulty.admit()), `annotation longhaul/memory-limit: "512MB" is not a quantity`)
	const tryOut = "kubectl create --dry-run=server -f - --namespace "
	want(t, sh(t, faulty.asDeployment()+tryOut+"on"), "its pods will be refused")
	want(t, sh(t, workload{name: "app"}.asDeployment()+tryOut+"baseline"), "Pod Security level baseline")
	want(t, sh(t, workload{name: "app", labels: "longhual/inject: enabled"}.asJob()+tryOut+"off"), "did you mean the label longhaul/inject?")
	want(t, sh(t, workload{name: "app"}.asDeployment()+"kubectl label --local -f - -o yaml "+optIn+" | "+tryOut+"off"), "belongs in its pod template")
	want(t, sh(t, "cat <<'END' | "+tryOut+"off\n"+documented(t, "Choosing pods", "yaml")[0]+"END"), "job.batch/upload created")

	moved := workload{namespace: "on", name: "moved", annotations: "longhaul/admin-port: '9500'", args: []string{"-listen=:9470"}}.start(t)
	want(t, sh(t, moved.scrape()), "longhaul_sidecar_up 1")
	if mounts := sh(t, moved.get("{.spec.initContainers[0].volumeMounts[*].name}")); strings.Contains(mounts, "kube-api-access") {
		t.Errorf("the sidecar has the pod's API token among %s", mounts)
	}
	want(t, sh(t, moved.get("restarts={.status.containerStatuses[0].restartCount} {.spec.containers[0].volumeMounts[*].name}")), "restarts=0 kube-api-access")
}

func testDoctor(t *testing.T) {
	report := paste(t, "Requirements")
	want(t, report, "BPF")
	if strings.Contains(report, string(doctor.Failed)) {
		t.Errorf("the node is found unfit:\n%s", report)
	}
}

// Each of these pods is accepted without the sidecar, and so must be with it.
func testNamespaceLimits(t *testing.T) {
	const halfCore = "resources: {limits: {cpu: 500m, memory: 128Mi}}"
	for _, name := range []string{"range", "quota", "free"} {
		namespace(t, name, optIn)
	}
	sh(t, piped("apiVersion: v1, kind: LimitRange, metadata: {name: small}, spec: {limits: [{type: Container, max: {cpu: 1, memory: 1Gi}}]}")+
		"kubectl --namespace range apply -f -; kubectl --namespace quota create quota small --hard limits.cpu=2,limits.memory=4Gi")
	await(t, "kubectl --namespace quota get quota small -o jsonpath={.status.used}", "limits.cpu")

	await(t, workload{namespace: "range"}.admit(), injected, `"limits":{"cpu":"1","memory":"512Mi"}`)
	want(t, sh(t, workload{namespace: "quota", container: halfCore}.admit()), injected, `"limits":{"cpu":"500m","memory":"512Mi"}`)
	want(t, sh(t, workload{namespace: "free", container: halfCore}.admit()), injected, `"limits":{"memory":"512Mi"}`)
	want(t, sh(t, workload{namespace: "free", container: halfCore, annotations: "longhaul/cpu-limit: 100m, longhaul/memory-limit: 96Mi"}.admit()), injected, "Guaranteed")
	if node.minorVersion >= 34 { // Older ones drop a pod's own resources.
		const all = "resources: {requests: {cpu: 1, memory: 256Mi}, limits: {cpu: 1, memory: 256Mi}}"
		want(t, sh(t, workload{namespace: "free", spec: all, container: all}.admit()), injected, `"limits":{"memory":"256Mi"}`)
	}
}

func testInject(t *testing.T) {
	w := workload{namespace: "rewritten", name: "app"}
	namespace(t, w.namespace)
	sh(t, w.asDeployment()+"kubectl create --dry-run=client --namespace rewritten -f - -o yaml >app.yaml")
	paste(t, "Rewriting manifests")
	sh(t, "diff app.yaml plain.yaml")
	p := w.pod(t)
	p.awaitReady(t)
	upload(t, p, p)

	live := w.kubectl() + "get deployment/app -o yaml"
	if left := sh(t, live+" | longhaul inject --undo | kubectl replace -f - -o jsonpath={.spec.template}"); strings.Contains(left, "longhaul") {
		t.Errorf("after --undo the template is %s", left)
	}
}

func testAdmissionPolicy(t *testing.T) {
	const method = "--set injection.method=admissionPolicy"
	if node.minorVersion < 34 {
		want(t, refused(t, upgrade+method), "the value injection.method")
		return
	}
	sh(t, upgrade+method+" --no-hooks")
	w := workload{namespace: "by-policy", name: "app", annotations: "longhaul/wait-for-policy: 2m, longhaul/admin-port: '9500', longhaul/memory-limit: 100Mi"}
	namespace(t, w.namespace, optIn)
	await(t, "kubectl get mutatingwebhookconfigurations", "No resources found")
	await(t, w.admit(), injected, "--xds-wait=120s", `"requests":{"cpu":"100m","memory":"100Mi"}`)
	p := w.start(t)
	upload(t, p, p)
	want(t, sh(t, workload{namespace: w.namespace, labels: "longhaul/inject: 'false'"}.admit()), untouched)
	w.name, w.annotations = "faulty", "longhaul/remote: 10.8.1.2/16"
	want(t, refused(t, w.admit()), "host bits")
}
