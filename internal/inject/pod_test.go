package inject

import (
	"fmt"
	"strings"
	"testing"

	"go.yaml.in/yaml/v4"
)

func podWith(metadata, spec, container string) string {
	return fmt.Sprintf("%smetadata: {%s}\nspec: {%s containers: [{name: app, %s}]}\n", podHead, metadata, spec, container)
}

func TestNearMissesAreHonouredOrWarnedOf(t *testing.T) {
	for _, c := range []struct{ manifest, warning, arg string }{
		{podWith("annotations: {Longhaul/Remote: 10.9.0.0/16}", "", ""), "annotation Longhaul/Remote is taken for the annotation longhaul/remote", "--remote=10.9.0.0/16"},
		{podWith("labels: {longhaul/algorithm: bbr}", "", ""), "label longhaul/algorithm is taken for the annotation", "--algorithm=bbr"},
		{podWith("labels: {longhaul/algorithm: bbr}, annotations: {longhaul/algorithm: reno}", "", ""), "label longhaul/algorithm is ignored", "--algorithm=reno"},
		{podWith("annotations: {longhaul/remotes: 10.9.0.0/16}", "", ""), "did you mean the annotation longhaul/remote?", "--remote=10.8.0.0/16"},
		{podWith("annotations: {longhaul.io/split: always}", "", ""), "did you mean the annotation longhaul/split?", ""},
		{podWith("annotations: {longhaul/colour: red}", "", ""), "means nothing to longhaul", ""},
		{podWith("labels: {longhaul-injection: disabled}", "", ""), "did you mean the label longhaul/inject?", ""},
		{podWith("labels: {longhaul/inject: maybe}", "", ""), "counts as disabled", ""},
		{podWith("labels: {longhaul.example/team: a, longhorn.io/remote: b, longhaul/inject: 'True'}", "", ""), "", "--remote"},
		{"{apiVersion: apps/v1, kind: Deployment, metadata: {labels: {longhaul/inject: disabled}}, spec: {template: {" + appSpec + "}}}", "belongs in its pod template", ""},
		{"{apiVersion: v1, kind: Namespace, metadata: {annotations: {longhaul/remote: 10.9.0.0/16}}}", "no effect on a namespace", ""},
	} {
		result, err := Rewrite([]byte(c.manifest), standalone)
		warnings := strings.Join(result.Warnings, "\n")
		if err != nil || !strings.Contains(warnings, c.warning) || (warnings == "") != (c.warning == "") || !strings.Contains(string(result.Manifests), c.arg) {
			t.Errorf("%s\ngave %v and %q, want %q and the argument %q", c.manifest, err, warnings, c.warning, c.arg)
		}
	}
}

func TestResourcesSuitThePod(t *testing.T) {
	const usual = "{map[cpu:100m memory:128Mi] map[memory:512Mi]}"
	for _, c := range []struct {
		annotations, spec, container string
		quota                        bool
		want                         string
	}{
		{"", "", "", false, usual},
		{"longhaul/memory-limit: 100Mi", "", "", false, "{map[cpu:100m memory:100Mi] map[memory:100Mi]}"},
		{"longhaul/memory-request: 1Gi, longhaul/cpu-limit: 0.05", "", "", false, "{map[cpu:0.05 memory:1Gi] map[cpu:0.05 memory:1Gi]}"},
		{"", "resources: {limits: {memory: 256Mi}},", "", false, "{map[cpu:100m memory:0] map[memory:256Mi]}"},
		{"", "", "resources: {limits: {cpu: 500m}}", false, usual},
		{"", "", "resources: {limits: {cpu: 50m}}", true, "{map[cpu:50m memory:128Mi] map[cpu:50m memory:512Mi]}"},
		{"", "", "resources: {limits: {cpu: 8}}", true, "{map[cpu:100m memory:128Mi] map[cpu:1 memory:512Mi]}"},
		{"", "", "", true, usual},
	} {
		var document yaml.Node
		if err := yaml.Unmarshal([]byte(podWith("labels: {longhaul/inject: enabled}, annotations: {"+c.annotations+"}", c.spec, c.container)), &document); err != nil {
			t.Fatal(err)
		}
		node := document.Content[0]
		before, _ := decodePod(node)
		verdict := standalone.admitPod(node, before, Namespace{NeedsCPULimit: func() bool { return c.quota }})
		after, err := decodePod(node)
		if err != nil || verdict.Outcome != Injected {
			t.Fatalf("%+v gave %v and %+v", c, err, verdict)
		}
		if got := fmt.Sprint(after.Spec.InitContainers[0].Resources); got != c.want {
			t.Errorf("%+v gave %s", c, got)
		}
	}
}

func TestArgumentsSuitThePod(t *testing.T) {
	sidecar := controlled(t)
	for manifest, wanted := range map[string][]string{
		podWith("", "restartPolicy: Never,", ""):                                        {"--drain-timeout=295s", "terminationGracePeriodSeconds: 300"},
		podWith("", "restartPolicy: OnFailure, terminationGracePeriodSeconds: 30,", ""): {"--drain-timeout=295s", "terminationGracePeriodSeconds: 300"},
		podWith("", "restartPolicy: Never, terminationGracePeriodSeconds: 31,", ""):     {"--drain-timeout=26s"},
		podWith("", "restartPolicy: Always,", ""):                                       {"--drain-timeout=25s"},
		podWith("", "", "ports: [{containerPort: 9470}, {containerPort: 9471}]"):        {"--admin=:9472", "127.0.0.1:9472", "containerPort: 9472"},
		podWith("annotations: {longhaul/admin-port: 9500}", "", ""):                     {"--admin=:9500", "127.0.0.1:9500", "containerPort: 9500"},
		podWith("annotations: {longhaul/wait-for-policy: 2 min}", "", ""):               {"--xds-wait=120s"},
		podWith("annotations: {longhaul/wait-for-policy: true}", "", ""):                {"--xds-wait=86400s"},
	} {
		out := rewrite(t, manifest, sidecar)
		for _, want := range wanted {
			if !strings.Contains(out, want) {
				t.Errorf("no %q in:\n%s", want, out)
			}
		}
		if again := rewrite(t, out, sidecar); again != out {
			t.Errorf("a second run changed\n%s\nto\n%s", out, again)
		}
	}
}
