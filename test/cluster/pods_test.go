//go:build cluster && linux

package cluster

import (
	"cmp"
	"fmt"
	"strings"
	"testing"
)

// namespace makes one, or labels the one that is there. What runs in it ends with the test.
func namespace(t *testing.T, name string, labels ...string) (output string) {
	t.Helper()
	sh(t, fmt.Sprintf("kubectl get namespace %s || kubectl create namespace %[1]s", name))
	await(t, "kubectl get serviceaccount default --namespace "+name)
	t.Cleanup(func() {
		if t.Failed() {
			t.Log(sh(t, fmt.Sprintf("kubectl get pods,events --namespace %s; kubectl logs --namespace %[1]s --selector app --all-containers --prefix --tail 20 || true", name)))
		}
		sh(t, "kubectl delete deployments,jobs,pods --all --now --wait=false --namespace "+name)
	})
	if len(labels) == 0 {
		return ""
	}
	return sh(t, "kubectl label --overwrite namespace "+name+" "+strings.Join(labels, " "))
}

// workload is a pod's template. Its fields hold the entries of mappings, in YAML's flow style.
type workload struct {
	namespace, name     string
	labels, annotations string
	spec, container     string
	args                []string
}

func (w workload) template() string {
	join := func(entries ...string) string { return strings.Trim(strings.Join(entries, ", "), ", ") }
	args := strings.ReplaceAll(fmt.Sprintf("%q", w.args), `" "`, `", "`)
	return fmt.Sprintf("metadata: {name: %s, labels: {%s}, annotations: {%s}}, spec: {%s}", w.name, join("app: "+w.name, w.labels), w.annotations,
		join(fmt.Sprintf("containers: [{%s}]", join("name: app, image: "+workloadImage+", args: "+args, w.container)), w.spec))
}

// piped returns the start of a pipeline that yields an object.
func piped(object string) string { return "cat <<'END' |\n---\n{" + object + "}\nEND\n" }

func (w workload) asPod() string { return piped("apiVersion: v1, kind: Pod, " + w.template()) }

func (w workload) asJob() string {
	w.spec = "restartPolicy: Never, " + w.spec
	return piped(fmt.Sprintf("apiVersion: batch/v1, kind: Job, metadata: {name: %s}, spec: {backoffLimit: 0, template: {%s}}", w.name, w.template()))
}

func (w workload) asDeployment() string {
	return piped(fmt.Sprintf("apiVersion: apps/v1, kind: Deployment, metadata: {name: %s}, spec: {selector: {matchLabels: {app: %[1]s}}, template: {%s}}", w.name, w.template()))
}

func (w workload) kubectl() string { return "kubectl --namespace " + w.namespace + " " }

// create takes the result of asPod, asJob or asDeployment.
func (w workload) create(t *testing.T, object string) string {
	t.Helper()
	return sh(t, object+w.kubectl()+"apply -f -")
}

// admit returns the script that prints any warnings, and a summary of the pod as it would be stored.
func (w workload) admit() string {
	w.name = cmp.Or(w.name, "trial")
	return w.asPod() + w.kubectl() + `create --dry-run=server -f - -o jsonpath=` +
		`'sidecar=<{.metadata.labels.longhaul/sidecar}> {.spec.initContainers[0].args} {.spec.initContainers[0].resources} {.status.qosClass}'`
}

// pod is one that exists.
type pod struct{ namespace, name string }

// newest waits for a pod that a selector matches.
func newest(t *testing.T, namespace, selector string) pod {
	t.Helper()
	out := await(t, fmt.Sprintf("kubectl get pods --namespace %s --selector %s --sort-by .metadata.creationTimestamp -o name | tail -1", namespace, selector), "pod/")
	return pod{namespace, strings.TrimPrefix(strings.TrimSpace(out), "pod/")}
}

func (w workload) pod(t *testing.T) pod {
	t.Helper()
	return newest(t, w.namespace, "app="+w.name)
}

// start creates the workload as a pod, and waits until that is ready.
func (w workload) start(t *testing.T) pod {
	t.Helper()
	w.create(t, w.asPod())
	p := pod{w.namespace, w.name}
	p.awaitReady(t)
	return p
}

func (p pod) command(verb string) string {
	return fmt.Sprintf("kubectl --namespace %s %s pod/%s ", p.namespace, verb, p.name)
}

func (p pod) awaitReady(t *testing.T) {
	t.Helper()
	sh(t, p.command("wait")+"--for condition=Ready --timeout 2m")
}

// get takes a JSONPath without single quotes.
func (p pod) get(jsonpath string) string { return p.command("get") + "-o jsonpath='" + jsonpath + "'" }

func (p pod) status() string { return p.command("exec") + "-c longhaul -- longhaul status" }

func (p pod) log() string { return p.command("logs") + "-c longhaul" }

// scrape asks from outside the pod, at the port that the PodMonitors name.
func (p pod) scrape() string {
	return fmt.Sprintf("kubectl get --raw /api/v1/namespaces/%s/pods/%s:$(%s)/proxy/metrics", p.namespace, p.name,
		p.get(`{.spec..ports[?(@.name=="longhaul-admin")].containerPort}`))
}

func (p pod) metric(t *testing.T, name string) float64 {
	t.Helper()
	return sum(t, sh(t, p.scrape()), name)
}
