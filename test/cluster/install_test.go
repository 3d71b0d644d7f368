//go:build cluster && linux

package cluster

import (
	"os"
	"strings"
	"testing"
)

const (
	system  = "longhaul-system"
	upgrade = "helm upgrade longhaul charts/longhaul --namespace " + system + " --reset-then-reuse-values "

	optIn = "longhaul/inject=enabled"
)

var uploader = workload{namespace: "backups", name: "uploader", args: []string{"-linger=10s"}}

// writePolicy writes the documentation's, with further lines for its route.
func writePolicy(t *testing.T, settings ...string) {
	t.Helper()
	policy := documented(t, "The image and the policy", "yaml")[0]
	for _, setting := range settings {
		policy += "    " + setting + "\n"
	}
	check(t, os.WriteFile(workDir+"/policy.yaml", []byte(policy), 0o644))
}

// removeAfter runs the documented removal when the test ends, and checks what is left.
func removeAfter(t *testing.T) {
	t.Cleanup(func() {
		if t.Failed() {
			t.Log(sh(t, "kubectl --namespace "+system+" get pods; kubectl --namespace "+system+" events --types Warning; kubectl --namespace "+system+" logs --selector app.kubernetes.io/name=longhaul --prefix --tail 20 || true"))
		}
		paste(t, "Removal")
		const kinds = "all,secrets,configmaps,serviceaccounts,clusterroles,clusterrolebindings,mutatingwebhookconfigurations"
		await(t, "kubectl get "+kinds+" --all-namespaces --selector app.kubernetes.io/name=longhaul", "No resources found")
		if links := sh(t, "ip link"); strings.Contains(links, "lh-") {
			t.Errorf("a proxy's devices are left on the node:\n%s", links)
		}
	})
}

// together runs tests side by side, and waits for them.
func together(t *testing.T, name string, tests map[string]func(*testing.T)) {
	t.Run(name, func(t *testing.T) {
		for name, test := range tests {
			t.Run(name, func(t *testing.T) {
				t.Parallel()
				test(t)
			})
		}
	})
}

// TestSidecars is one installation's life, since each takes a while.
func TestSidecars(t *testing.T) {
	namespace(t, uploader.namespace)
	uploader.create(t, uploader.asDeployment())
	uploader.pod(t).awaitReady(t)
	writePolicy(t)
	removeAfter(t)
	want(t, paste(t, "Quick start with sidecars"), "(xds): 1 route.")
	first := uploader.pod(t)
	upload(t, first, first)
	want(t, paste(t, "Which pods have it"), "injected")
	paste(t, "Pod Security")

	afterOutage := startJobInAnOutage(t) // The other tests run meanwhile.
	together(t, "in use", map[string]func(*testing.T){
		"Job":                  testJob,
		"Job that loses bytes": testLossIsLoud,
		"Job that is reset":    testResetDuringTheDrainIsLoud,
		"late drain":           testDrainCountsFromTheGracePeriod,
		"crash":                testCrashLeavesThePodInService,
		"proxy cannot start":   testPodStartsWithoutItsProxy,
		"admission":            testAdmission,
		"doctor":               testDoctor,
		"namespace's limits":   testNamespaceLimits,
		"inject":               testInject,
		"values": func(t *testing.T) {
			testFaultyValuesFail(t)
			testPolicyChange(t, first)
		},
	})
	t.Run("control plane down", testControlPlaneDown)
	t.Run("credentials", testCredentials)
	t.Run("admission policy", testAdmissionPolicy)
	afterOutage()
}

func TestEveryNode(t *testing.T) {
	confined := workload{
		namespace: "confined", name: "uploader",
		container: "securityContext: {runAsUser: 1000, runAsNonRoot: true, allowPrivilegeEscalation: false, " +
			"capabilities: {drop: [ALL]}, seccompProfile: {type: RuntimeDefault}}",
	}
	namespace(t, confined.namespace, "pod-security.kubernetes.io/enforce=restricted")
	app := confined.start(t)
	writePolicy(t)
	removeAfter(t)
	want(t, paste(t, "Quick start on every node"), "(file): 1 route.")
	want(t, pasteNotes(t, confined.namespace), "(file): 1 route.")

	const gateways = "app.kubernetes.io/component=gateway"
	gateway, s := newest(t, system, gateways), connectFrom(t, app)
	s.takeThrough(gateway)
	testGatewayOutlivesAJob(t, confined, gateway)
	sh(t, "kubectl taint node node-1 special:NoSchedule")
	t.Cleanup(func() { sh(t, "kubectl taint node node-1 special-") })
	for range 2 {
		stop := s.keepBusy()
		sh(t, "kubectl -n "+system+" rollout restart daemonset/longhaul-gateway; "+gateway.command("wait")+"--for delete --timeout 2m")
		gateway = newest(t, system, gateways)
		gateway.awaitReady(t)
		stop()
		s.takeThrough(gateway)
	}
	s.finish()
}

func testGatewayOutlivesAJob(t *testing.T, job workload, gateway pod) {
	const lastBytes = 8000 // which the gateway takes at once
	s := newSink(t)
	job.name, job.args = "job", []string{s.address()}
	job.create(t, job.asJob())
	s.accept()
	s.takeThrough(gateway)
	restore := s.cutOff()
	check(t, s.order(lastBytes, 0))
	awaitComplete(t, job.pod(t))
	check(t, restore())
	check(t, s.read(lastBytes))
	s.expectEnd()
}

func TestUpgradeFromTheRelease(t *testing.T) {
	const gateways = "app.kubernetes.io/component=gateway"
	old, plain := workload{namespace: "old", name: "uploader"}, workload{namespace: "old", name: "plain"}
	namespace(t, old.namespace)
	writePolicy(t)
	removeAfter(t)
	sh(t, `
		kubectl label --overwrite node node-1 role=edge
		helm install longhaul $RELEASED/charts/longhaul --namespace longhaul-system --create-namespace --wait --set injection.enabled=false \
			--set image.repository=$IMAGE,image.tag=0.1.0,gateway.enabled=true,gateway.nodeSelector.role=edge --set-file policy=policy.yaml
		kubectl -n longhaul-system get secret longhaul-control -o jsonpath='{.data.ca\.crt}' | base64 -d >ca.crt`)
	const flags = " inject --image $IMAGE:0.1.0 --xds longhaul-control.longhaul-system.svc:18000 --xds-ca ca.crt |\n"
	old.create(t, old.asDeployment()+"$RELEASED/linux-*/longhaul"+flags)
	// Today's command must still write a sidecar that the released image can run.
	mixed := workload{namespace: old.namespace, name: "mixed"}
	mixed.create(t, mixed.asPod()+"longhaul"+flags)
	behindGateway, oldPod := plain.start(t), old.pod(t)
	mixed.pod(t).awaitReady(t)
	oldPod.awaitReady(t)
	await(t, oldPod.scrape(), `longhaul_build_info{version="0.1.0"}`, "longhaul_policy_routes 1")

	writePolicy(t, "algorithm: hstcp")
	want(t, paste(t, "Upgrade"), "STATUS: deployed")
	sh(t, "kubectl -n "+system+" rollout status daemonset/longhaul-gateway")
	gateway := newest(t, system, gateways)
	want(t, sh(t, gateway.scrape()), "longhaul_policy_routes 1", "longhaul_drain_undelivered_bytes")
	upload(t, behindGateway, gateway)

	// Only a sidecar that trusts the new replicas, and is admitted by them, learns of a change.
	paste(t, "The control plane")
	await(t, oldPod.scrape(), `source="xds",version="`+policyVersion(t))
	upload(t, oldPod, oldPod)
	want(t, sh(t, oldPod.scrape()), `longhaul_sent_bytes_total{algorithm="hstcp"`)

	want(t, pasteNotes(t, old.namespace), "(xds): 1 route.")
	paste(t, "Gateway")
}

func policyVersion(t *testing.T) string {
	t.Helper()
	_, version, _ := strings.Cut(sh(t, "longhaul check policy.yaml"), "version ")
	return strings.TrimSpace(version)
}
