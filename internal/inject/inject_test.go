package inject

import (
	"bytes"
	"encoding/json"
	"encoding/pem"
	"flag"
	"fmt"
	"net/http/httptest"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"

	"go.yaml.in/yaml/v4"
	"golang.org/x/text/encoding/unicode"
)

var update = flag.Bool("update", false, "rewrite testdata/app.injected.yaml")

var standalone = Sidecar{Image: "registry.example.com/longhaul:0.1.0", Remotes: []string{"10.8.0.0/16"}}

const (
	podHead = "apiVersion: v1\nkind: Pod\n"
	appSpec = "spec: {containers: [{name: app}]}"
)

// controlled follows a control plane.
func controlled(t *testing.T) Sidecar {
	t.Helper()
	server := httptest.NewTLSServer(nil)
	defer server.Close()
	ca := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw})
	return Sidecar{Image: "longhaul", Control: ControlPlane{"control:18000", string(ca)}}
}

func rewrite(t *testing.T, manifests string, s Sidecar) string {
	t.Helper()
	result, err := Rewrite([]byte(manifests), s)
	if err != nil {
		t.Fatal(err)
	}
	return string(result.Manifests)
}

// valueAt decodes the part of manifest that path leads to.
func valueAt[T any](t *testing.T, manifest string, path ...string) (value T) {
	t.Helper()
	var document yaml.Node
	if err := yaml.Unmarshal([]byte(manifest), &document); err != nil {
		t.Fatal(err)
	}
	node := find(document.Content[0], path...)
	if node == nil {
		t.Fatalf("no %v in:\n%s", path, manifest)
	}
	if err := node.Decode(&value); err != nil {
		t.Fatal(err)
	}
	return value
}

type written struct {
	Name, Image string
	Args        []string
	Resources   struct{ Limits map[string]string }
}

func TestCommentsAndOtherDocumentsAreKept(t *testing.T) {
	in, err := os.ReadFile("testdata/app.yaml")
	if err != nil {
		t.Fatal(err)
	}
	const golden = "testdata/app.injected.yaml"
	got := rewrite(t, string(in), standalone)
	if *update {
		if err := os.WriteFile(golden, []byte(got), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	if want, err := os.ReadFile(golden); err != nil || got != string(want) {
		t.Errorf("the output differs from %s (%v):\n%s", golden, err, got)
	}
	if again := rewrite(t, got, standalone); again != got {
		t.Errorf("a second run changed it:\n%s", again)
	}
	toCRLF := strings.NewReplacer("\n", "\r\n").Replace
	if windows := rewrite(t, toCRLF(string(in)), standalone); windows != toCRLF(got) {
		t.Errorf("with CRLF:\n%q", windows)
	}
	utf16, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().Bytes(in)
	if err != nil {
		t.Fatal(err)
	}
	for _, encoded := range []string{string(utf16), "\ufeff" + string(in)} {
		if out := rewrite(t, encoded, standalone); out != got {
			t.Errorf("with a byte-order mark:\n%q", out)
		}
	}
}

func TestEveryKindGetsTheSidecarFirst(t *testing.T) {
	const spec = "spec: {initContainers: [{name: setup}], containers: [{name: app}]}"
	for _, c := range []struct{ apiVersion, kind, path string }{
		{"v1", "Pod", ""},
		{"v1", "ReplicationController", "spec template"},
		{"apps/v1", "Deployment", "spec template"},
		{"apps/v1", "ReplicaSet", "spec template"},
		{"apps/v1", "StatefulSet", "spec template"},
		{"apps/v1", "DaemonSet", "spec template"},
		{"batch/v1", "Job", "spec template"},
		{"batch/v1", "CronJob", "spec jobTemplate spec template"},
		{"v1", "PodTemplate", "template"},
		{"argoproj.io/v1alpha1", "Rollout", "spec template"},
		{"apps.openshift.io/v1", "DeploymentConfig", "spec template"},
	} {
		path, body := strings.Fields(c.path), spec
		for _, key := range slices.Backward(path) {
			body = fmt.Sprintf("%s: {%s}", key, body)
		}
		object := fmt.Sprintf("{apiVersion: %s, kind: %s, %s}", c.apiVersion, c.kind, body)
		out := rewrite(t, object, standalone)
		got := valueAt[[]named](t, out, append(path, "spec", "initContainers")...)
		if !slices.Equal(got, []named{{"longhaul"}, {"setup"}}) {
			t.Errorf("%s has the init containers %v", c.kind, got)
		}
		list := rewrite(t, "{apiVersion: v1, kind: List, items: ["+object+"]}", standalone)
		if !reflect.DeepEqual(valueAt[[]any](t, list, "items")[0], valueAt[any](t, out)) {
			t.Errorf("%s differs inside a List:\n%s", c.kind, list)
		}
		if typed := rewrite(t, fmt.Sprintf("{apiVersion: %s, kind: %sList, items: [{%s}]}", c.apiVersion, c.kind, body), standalone); !strings.Contains(typed, standalone.Image) {
			t.Errorf("%s has no sidecar inside a list of its kind:\n%s", c.kind, typed)
		}
		if undone, err := Undo([]byte(out)); err != nil || undone.Removed != 1 || !reflect.DeepEqual(valueAt[any](t, string(undone.Manifests)), valueAt[any](t, object)) {
			t.Errorf("undoing %s gave %v and\n%s", c.kind, err, undone.Manifests)
		}
	}
}

func TestLeftAlone(t *testing.T) {
	for _, c := range []struct{ manifest, reason string }{
		{podHead + "metadata: {labels: {longhaul/inject: disabled}}\n" + appSpec, "disabled"},
		{podHead + "spec: {hostNetwork: true, containers: [{name: app}]}", "node's network"},
		{podHead + "spec: {hostNetwork: yes, containers: [{name: app}]}", "node's network"},
		{podHead + "spec: {hostUsers: false, containers: [{name: app}]}", "user namespace"},
		{podHead + "metadata: {labels: {longhaul/inject: false}}\n" + appSpec, "longhaul/inject=false"},
		{podHead + "metadata: {labels: {longhaul/inject: Disabled}}\n" + appSpec, "longhaul/inject=Disabled"},
		{podHead + "metadata: {labels: {longhaul/inject: disbled}}\n" + appSpec, "longhaul/inject=disbled"},
		{podHead + "metadata: {annotations: {longhaul/inject: 'no'}}\n" + appSpec, "longhaul/inject=no"},
		{podHead + "spec: {nodeSelector: {kubernetes.io/os: windows}, containers: [{name: app}]}", "Linux"},
		{podHead + "spec: {os: {name: windows}, containers: [{name: app}]}", "Linux"},
		{podHead + "spec: {containers: [{name: longhaul}]}", "its own container"},
		{podHead + "spec: {initContainers: [{name: longhaul}], containers: [{name: app}]}", "its own container"},
		{"{apiVersion: apps/v1, kind: Deployment, spec: {replicas: 2}}", "no containers"},
		{"{apiVersion: batch.volcano.sh/v1alpha1, kind: Job, spec: {template: {" + appSpec + "}}}", "its kind is unknown"},
		{"{apiVersion: template.openshift.io/v1, kind: Template, objects: [{kind: Pod, " + appSpec + "}]}", "its kind is unknown"},
		{"{kind: CustomResourceDefinition, properties: {containers: {type: array}}, required: [containers]}", ""},
		{"# only a comment\n---\n---\n", ""},
		{"", ""},
	} {
		result, err := Rewrite([]byte(c.manifest), standalone)
		skipped := strings.Join(result.Skipped, "")
		if err != nil || string(result.Manifests) != c.manifest || result.Injected != 0 ||
			!strings.Contains(skipped, c.reason) || (skipped == "") != (c.reason == "") {
			t.Errorf("%s\ngave %q, %q, %v; want it unchanged because of %q", c.manifest, result.Manifests, skipped, err, c.reason)
		}
	}
}

func TestAliasesDoNotSpreadTheEdit(t *testing.T) {
	out := rewrite(t, `
apiVersion: apps/v1
kind: Deployment
x-common: &common
  terminationGracePeriodSeconds: 65
  volumes: [{name: data}]
  containers: [{name: overridden}]
spec:
  selector:
    matchLabels: &labels
      app: web
  template:
    metadata:
      labels: *labels # as selected
    spec:
      # from above
      <<: *common
      containers: [{name: app}]
`, standalone)
	if got := valueAt[map[string]string](t, out, "spec", "selector", "matchLabels"); len(got) != 1 {
		t.Errorf("the selector became %v", got)
	}
	p := valueAt[pod](t, out, "spec", "template")
	if len(p.Metadata.Labels) != 2 || len(p.Spec.Volumes) != 4 || len(p.Spec.Containers) != 1 || p.Spec.Containers[0].Name != "app" {
		t.Errorf("the pod became %+v", p)
	}
	for _, want := range []string{"--drain-timeout=60s", "# as selected", "# from above"} {
		if !strings.Contains(out, want) {
			t.Errorf("no %q in:\n%s", want, out)
		}
	}
}

func TestScalarsKeepTheirValues(t *testing.T) {
	for _, scalar := range []string{
		">\n      folded\n        indented\n\n      last\n",
		">+\n      kept\n\n\n",
		"|2\n        leading spaces\n      less\n",
		"|\n\n      after a blank line\n",
		"|-\n      trailing space \n      \ttab\n",
		"'on'\n",
		"\"0123\"\n",
		"plain\n      continued\n\n      and more\n",
	} {
		in := podHead + "metadata:\n  annotations:\n    script: " + scalar + appSpec
		path := []string{"metadata", "annotations", "script"}
		if got, want := valueAt[any](t, rewrite(t, in, standalone), path...), valueAt[any](t, in, path...); got != want {
			t.Errorf("%q became %q", want, got)
		}
	}
}

func TestLongLinesAreNotWrapped(t *testing.T) {
	line := "    note: " + strings.Repeat("word ", 40) + "end\n"
	if out := rewrite(t, podHead+"metadata:\n  annotations:\n"+line+appSpec, standalone); !strings.Contains(out, line) {
		t.Errorf("got:\n%s", out)
	}
}

func TestSecondRunUpgradesAndKeepsResources(t *testing.T) {
	tuned := strings.Replace(rewrite(t, podHead+appSpec, standalone), "512Mi", "2Gi", 1)
	newer := Sidecar{Image: "longhaul:2", Remotes: []string{"10.9.0.0/16, fd00::/48"}, Algorithm: "ctcp", Split: "always", ExtraArgs: []string{"--log-flows"}}
	out := rewrite(t, tuned, newer)
	got := valueAt[[]written](t, out, "spec", "initContainers")
	wantArgs := []string{"run", "--admin=:9470", "--drain-timeout=25s", "--remote=10.9.0.0/16", "--remote=fd00::/48", "--algorithm=ctcp", "--split=always", "--log-flows"}
	if len(got) != 1 || got[0].Image != newer.Image || !slices.Equal(got[0].Args, wantArgs) || got[0].Resources.Limits["memory"] != "2Gi" {
		t.Errorf("the init containers are %+v", got)
	}
	if volumes := valueAt[[]named](t, out, "spec", "volumes"); len(volumes) != 3 {
		t.Errorf("the volumes are %v", volumes)
	}
}

func TestSplitAnnotationOverridesTheFlag(t *testing.T) {
	sidecar := Sidecar{Image: "longhaul", Remotes: []string{"10.9.0.0/16"}, Split: "always"}
	out := rewrite(t, podHead+"metadata: {annotations: {longhaul/split: auto}}\n"+appSpec, sidecar)
	args := valueAt[[]written](t, out, "spec", "initContainers")[0].Args
	if want := []string{"--remote=10.9.0.0/16", "--split=auto"}; !slices.Equal(args[3:], want) {
		t.Errorf("the arguments are %q, want them to end in %q", args, want)
	}
}

func TestJSONStaysJSON(t *testing.T) {
	const object = `{"apiVersion":"v1","kind":"Pod","metadata":{"creationTimestamp":null,"generation":9007199254740993,
	"annotations":{"a":"\ud83d\ude00 \/ true","b":"2026-01-01"}},"spec":{"containers":[{"name":"app"}]}}`
	decoder := json.NewDecoder(strings.NewReader(rewrite(t, object+object, standalone)))
	for range 2 {
		var got struct {
			Metadata struct {
				Generation  int64
				Annotations struct{ A, B string }
			}
			Spec struct{ InitContainers []named }
		}
		if err := decoder.Decode(&got); err != nil {
			t.Fatal(err)
		}
		if m := got.Metadata; m.Generation != 9007199254740993 || m.Annotations.A != "😀 / true" || m.Annotations.B != "2026-01-01" || len(got.Spec.InitContainers) != 1 {
			t.Errorf("got %+v", got)
		}
	}
}

func TestErrorsNameTheCause(t *testing.T) {
	ca := controlled(t).Control.CA
	key := string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: []byte("secret")}))
	following := func(address, ca string) Sidecar {
		return Sidecar{Image: "longhaul", Control: ControlPlane{address, ca}}
	}
	annotated := func(annotations string) string {
		return podHead + "metadata: {name: web, annotations: {" + annotations + "}}\n" + appSpec
	}
	multiplying := "a0: &a0 [x, x, x, x]\n"
	for i := range 20 {
		multiplying += fmt.Sprintf("a%d: &a%[1]d [*a%d, *a%[2]d, *a%[2]d]\n", i+1, i)
	}
	for _, c := range []struct {
		manifest string
		sidecar  Sidecar
		want     string
	}{
		{annotated("longhaul/remote: 10.8.1.2/16"), standalone, "Pod web: annotation longhaul/remote: \"10.8.1.2/16\" has host bits"},
		{annotated("longhaul/remote: 10.8.0.0/16 --log-flows"), standalone, `"--log-flows" is not an IP address`},
		{annotated("longhaul/algorithm: vegas"), standalone, `annotation longhaul/algorithm: unknown algorithm "vegas"`},
		{annotated("longhaul/algorithm: stcp"), following("control:18000", ca), "needs the annotation longhaul/remote"},
		{annotated("longhaul/split: never"), standalone, `annotation longhaul/split: unknown value "never"`},
		{annotated("longhaul/split: always"), following("control:18000", ca), "longhaul/split needs the annotation longhaul/remote"},
		{"", Sidecar{Image: "longhaul", Split: "never"}, `split: unknown value "never"`},
		{annotated(""), Sidecar{Image: "longhaul"}, "would have no routes"},
		{"a: 1\n---\n" + podHead + "spec: {containers: [{name: app}], volumes: none}", standalone, "line 5"},
		{annotated("longhaul/admin-port: 80"), standalone, `longhaul/admin-port: "80" is not a port`},
		{annotated("longhaul/wait-for-policy: 90"), standalone, `longhaul/wait-for-policy: "90" is not true, false or a time`},
		{annotated("longhaul/memory-limit: 512MB"), standalone, `longhaul/memory-limit: "512MB" is not a quantity`},
		{annotated("longhaul/memory-limit: 512m"), standalone, "the least is 64"},
		{annotated("longhaul/cpu-request: 2, longhaul/cpu-limit: 1500m"), standalone, "1500m is less than longhaul/cpu-request"},
		{"a: 1\n---\ncontainers: 1\nc: d: e\n", standalone, "line 4"},
		{"a: 1\n---\n" + podHead + "b: 1\nb: 2\n", standalone, `line 6: mapping key "b" already defined`},
		{"apiVersion: v1\nkind: Service\n" + podHead + appSpec, standalone, "already defined"},
		{"a: 1\n--- {" + appSpec + "}\n", standalone, "a line of its own"},
		{"a: 1\r---\r" + appSpec + "\r", standalone, "bare carriage return"},
		{podHead + "b: Z\xfcrich\n" + appSpec, standalone, "line 3 is not valid Unicode"},
		{"{\n\"b\": \"Z\xfcrich\"}", standalone, "line 2 is not valid Unicode"},
		{podHead + "a: &a [*a]", standalone, "contains itself"},
		{podHead + multiplying, standalone, "excessive aliasing"},
		{"", Sidecar{Image: "longhaul", ExtraArgs: []string{"--admin=off"}}, "longhaul/admin-port"},
		{"", Sidecar{}, "the image"},
		{"", Sidecar{Image: "longhaul", Remotes: []string{"example.com"}}, "not an IP address"},
		{"", Sidecar{Image: "longhaul", Algorithm: "vegas"}, "unknown algorithm"},
		{"", Sidecar{Image: "longhaul", ExtraArgs: []string{"app.yaml"}}, "standard input"},
		{"", following("control", ca), "HOST:PORT"},
		{"", following("control:18000", "ca.crt"), "no PEM certificate"},
		{"", following("control:18000", ca+key), "holds a PRIVATE KEY"},
	} {
		result, err := Rewrite([]byte(c.manifest), c.sidecar)
		if err == nil || !strings.Contains(err.Error(), c.want) || result.Manifests != nil {
			t.Errorf("%s\ngave %v and %d bytes, want an error with %q", c.manifest, err, len(result.Manifests), c.want)
		}
	}
}

func TestFaultInACopiedDocumentStopsNothing(t *testing.T) {
	const workload = podHead + appSpec + "\n---\n"
	for faulty, want := range map[string]string{
		"kind: ConfigMap\ndata: {containers: a, containers: b}\n": `line 6: mapping key "containers" already defined`,
		"b: 1\nc: d: e\n":      "line 6",
		"a: 1\nb: Z\xfcrich\n": "line 6 is not valid Unicode",
		"a: &a [*a]\n":         "contains itself",
	} {
		result, err := Rewrite([]byte(workload+faulty), standalone)
		if err != nil || result.Injected != 1 || !bytes.HasSuffix(result.Manifests, []byte("---\n"+faulty)) ||
			len(result.Warnings) != 1 || !strings.Contains(result.Warnings[0], want) {
			t.Errorf("%q gave %v and %q, want it copied with a warning of %q", faulty, err, result.Warnings, want)
		}
	}
}

func TestSidecarGoesWhenThePodShouldHaveNone(t *testing.T) {
	const job = podHead + "metadata:\n  labels:\n    app: x\nspec:\n  restartPolicy: Never\n  containers: [{name: app}]\n"
	injected := rewrite(t, job, controlled(t))
	for _, change := range []*strings.Replacer{
		strings.NewReplacer("app: x", "longhaul/inject: disabled"),
		strings.NewReplacer("\nspec:\n", "\nspec:\n  hostNetwork: true\n"),
	} {
		result, err := Rewrite([]byte(change.Replace(injected)), standalone)
		if err != nil || string(result.Manifests) != change.Replace(job) || !strings.Contains(strings.Join(result.Skipped, ""), "is removed") {
			t.Errorf("got %v, %q and\n%s", err, result.Skipped, result.Manifests)
		}
	}
	if out := rewrite(t, injected, standalone); strings.Contains(out, "longhaul-token") {
		t.Errorf("the control plane's token is left in:\n%s", out)
	}
}

func TestUndoKeepsWhatIsNotOurs(t *testing.T) {
	const own = podHead + `spec:
  terminationGracePeriodSeconds: 300
  restartPolicy: Never
  initContainers: [] # none yet
  containers: [{name: app, volumeMounts: [{name: longhaul-state}]}]
  volumes:
    - name: longhaul-state
`
	result, err := Undo([]byte(rewrite(t, own, standalone)))
	if err != nil || string(result.Manifests) != own {
		t.Errorf("got %v and\n%s", err, result.Manifests)
	}
	const unrelated = podHead + "spec: {initContainers: [{name: longhaul}],   containers: [{name: app}]}"
	if result, err := Undo([]byte(unrelated)); err != nil || string(result.Manifests) != unrelated {
		t.Errorf("got %v and\n%s", err, result.Manifests)
	}
}

func FuzzRewrite(f *testing.F) {
	f.Add([]byte(podHead + "metadata:\nspec:\n  volumes: ~\n  containers: &c\n  - name: app\n  x: *c\n"))
	f.Add([]byte(`{"apiVersion":"v1","kind":"Pod","spec":{"containers":[{"name":"app"}]}}`))
	f.Add([]byte("kind: List\nitems:\n- {apiVersion: v1, kind: Pod, <<: {" + appSpec + "}}\n"))
	f.Fuzz(func(t *testing.T, manifests []byte) {
		_, _ = Undo(manifests)
		_, _ = standalone.Admit(manifests, Namespace{Labels: map[string]string{injectLabel: "enabled"}})
		first, err := Rewrite(manifests, standalone)
		if err != nil {
			return
		}
		second, err := Rewrite(first.Manifests, standalone)
		sidecars := func(r Result) int { return bytes.Count(r.Manifests, []byte(standalone.Image)) }
		if err != nil || second.Injected != first.Injected || sidecars(second) != sidecars(first) {
			t.Errorf("a second run on\n%s\ngave %v and\n%s", first.Manifests, err, second.Manifests)
		}
	})
}
