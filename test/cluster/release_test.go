//go:build cluster && linux

package cluster

import (
	"strings"
	"testing"
)

const (
	inSystem = "kubectl --namespace " + system + " "
	storedCA = inSystem + `get configmap longhaul-control -o jsonpath='{.data.ca\.crt}'`
)

func testFaultyValuesFail(t *testing.T) {
	const installed = inSystem + "get deployment/longhaul-control configmap/longhaul-policy -o jsonpath='{.items[*].metadata.generation} {.items[*].data}'"
	before := sh(t, installed)
	sh(t, "sed s/remote:/remotes:/ policy.yaml >faulty.yaml")
	for flags, cause := range map[string]string{
		"--set sidecar.resources.limits.memory=512MB":                   "the value sidecar.resources.limits.memory",
		"--set sidecar.resources.limits.memory=100Mi":                   "the value sidecar.resources.limits.memory",
		"--set sidecar.extraArgs={--log-flow}":                          "the value sidecar.extraArgs",
		"--set sidecar.extraArgs={--algorithm=bbr}":                     "the value sidecar.extraArgs",
		"--set sidecar.extraArgs={--memory-limit=1MiB}":                 "the value sidecar.extraArgs: the sidecar would not start",
		"--set-file policy=faulty.yaml":                                 "the value policy: policy.yaml:4",
		"--reset-then-reuse-values=false --set image.repository=$IMAGE": "would remove every route",
	} {
		want(t, refused(t, upgrade+flags), cause)
	}
	if after := sh(t, installed); after != before {
		t.Errorf("the release went from %s to %s", before, after)
	}
}

func testPolicyChange(t *testing.T, running pod) {
	writePolicy(t, "algorithm: hstcp")
	want(t, paste(t, "The control plane"), "STATUS: deployed")
	await(t, running.status(), "Policy "+policyVersion(t))
	upload(t, running, running)
	want(t, sh(t, running.scrape()), `longhaul_sent_bytes_total{algorithm="hstcp"`, "longhaul_sidecar_restarts_total 0")
	// The kubelet updates each replica in its own time, and the new pod may reach either.
	for replica := range strings.FieldsSeq(sh(t, inSystem+"get pods --selector app.kubernetes.io/component=control -o jsonpath='{.items[*].metadata.name}'")) {
		await(t, pod{system, replica}.scrape(), `version="`+policyVersion(t)+`"`)
	}
	want(t, pasteNotes(t, running.namespace), "Policy "+policyVersion(t))
}

func testControlPlaneDown(t *testing.T) {
	missed := workload{namespace: "down", name: "missed"}
	hasty, patient := workload{namespace: "down", name: "hasty"}, workload{namespace: "down", name: "patient", annotations: "longhaul/wait-for-policy: 'true'"}
	namespace(t, missed.namespace, optIn)
	want(t, sh(t, newest(t, system, "app.kubernetes.io/component=control").scrape()), `longhaul_webhook_pods_total{result="failed"} 0`)
	sh(t, storedCA+" >ca.crt; "+inSystem+"scale deployment/longhaul-control --replicas 0")
	sh(t, inSystem+"wait pods --selector app.kubernetes.io/component=control --for delete --timeout 1m")
	if warning := missed.create(t, missed.asPod()); node.minorVersion >= 30 {
		want(t, warning, "the webhook did not answer")
	}
	want(t, sh(t, "kubectl get --raw /metrics | grep fail_open"), `apiserver_admission_webhook_fail_open_count{name="labelled-namespaces.inject.longhaul"`)
	for _, w := range []workload{hasty, patient} {
		w.create(t, w.asPod()+"longhaul inject --image $IMAGE:0.2.0 --xds longhaul-control.longhaul-system.svc:18000 --xds-ca ca.crt |\n")
	}
	missed.pod(t).awaitReady(t)
	direct, waiting := hasty.pod(t), patient.pod(t)
	direct.awaitReady(t)
	await(t, direct.status(), "No policy yet, because there is no stream to longhaul-control")
	want(t, sh(t, direct.scrape()), `longhaul_policy_missing{reason="unreachable"} 1`)
	await(t, patient.kubectl()+"get events --field-selector involvedObject.name=patient", "waiting for a policy")
	want(t, sh(t, waiting.get("{.status.phase}")), "Pending")

	sh(t, inSystem+"scale deployment/longhaul-control --replicas 2")
	waiting.awaitReady(t)
	want(t, sh(t, waiting.status()), "(xds): 1 route.")
	await(t, direct.scrape(), `longhaul_policy_missing{reason="unreachable"} 0`)
}

func testCredentials(t *testing.T) {
	w := workload{namespace: "credentials", name: "app"}
	namespace(t, w.namespace, optIn)
	ca := sh(t, storedCA)

	sh(t, upgrade+"--set control.enabled=false --no-hooks")
	await(t, w.admit(), skipped, "would have no routes")
	await(t, workload{namespace: w.namespace, annotations: "longhaul/remote: " + farPrefix}.admit(), injected)
	sh(t, upgrade+"--set injection.enabled=false --no-hooks")
	sh(t, upgrade+"--set injection.enabled=true,control.enabled=true --no-hooks")
	if sh(t, storedCA) != ca {
		t.Error("a spell without the control plane changed the CA")
	}

	paste(t, "Replacing the CA")
	if sh(t, storedCA) == ca {
		t.Error("the CA was not replaced")
	}
	w.annotations = "longhaul/wait-for-policy: 20s"
	want(t, sh(t, w.start(t).status()), "(xds): 1 route.")

	// The same Secret, now as the user's own.
	sh(t, storedCA+" >ca.crt; "+upgrade+"--set control.tls.existingSecret=longhaul-control --set-file control.tls.ca=ca.crt")
	sh(t, inSystem+"get secret longhaul-control")
}
