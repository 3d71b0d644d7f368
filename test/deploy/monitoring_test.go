package deploy

import (
	"encoding/json"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/labels"
	"k8s.io/apimachinery/pkg/runtime"
	"sigs.k8s.io/yaml"
)

const metricsPort = "longhaul-admin"

func specsOf(chart []runtime.Object, kind string) (specs [][]byte) {
	for _, object := range all[*unstructured.Unstructured](chart) {
		if object.GetKind() == kind {
			specs = append(specs, []byte(mustJSON(object.Object["spec"])))
		}
	}
	return specs
}

func TestEachPodIsScrapedOnce(t *testing.T) {
	t.Parallel()
	chart := renderWithPolicy(t, everything)
	injected := newAPIServer(t, chart).mustCreate(t, labelledNamespace, newPod(t, "", ""))
	for _, pod := range []corev1.PodTemplateSpec{
		{ObjectMeta: injected.ObjectMeta, Spec: injected.Spec},
		only[*appsv1.Deployment](t, chart).Spec.Template,
		only[*appsv1.DaemonSet](t, chart).Spec.Template,
	} {
		ours, scrapes := slices.Concat(pod.Spec.InitContainers, pod.Spec.Containers)[0], 0
		for _, spec := range specsOf(chart, "PodMonitor") {
			var monitor struct {
				NamespaceSelector   struct{ Any bool }
				Selector            metav1.LabelSelector
				PodMetricsEndpoints []struct{ Port string }
			}
			check(t, yaml.UnmarshalStrict(spec, &monitor))
			if (pod.Namespace == "" || monitor.NamespaceSelector.Any) && monitor.PodMetricsEndpoints[0].Port == metricsPort &&
				labels.SelectorFromSet(monitor.Selector.MatchLabels).Matches(labels.Set(pod.Labels)) {
				scrapes++
			}
		}
		if scrapes != 1 || !slices.ContainsFunc(ours.Ports, func(p corev1.ContainerPort) bool { return p.Name == metricsPort }) {
			t.Errorf("%d PodMonitors select the pod %v with the ports %v", scrapes, pod.Labels, ours.Ports)
		}
	}
}

func TestAlerts(t *testing.T) {
	t.Parallel()
	needPrograms(t, "promtool")
	dir := t.TempDir()
	check(t, os.WriteFile(filepath.Join(dir, "rules.json"), specsOf(render(t, everything), "PrometheusRule")[0], 0o644))
	check(t, os.WriteFile(filepath.Join(dir, "test.yaml"), []byte(readFile(t, "testdata/alerts_test.yaml")), 0o644))
	run(t, "promtool", "check", "rules", filepath.Join(dir, "rules.json"))
	run(t, "promtool", "test", "rules", filepath.Join(dir, "test.yaml"))
}

// panelQueries returns the queries of the dashboard as it is installed.
func panelQueries(t *testing.T) (panels, variables []string) {
	t.Helper()
	var dashboard struct {
		Panels     []struct{ Targets []struct{ Expr string } }
		Templating struct {
			List []struct{ Type, Query string }
		}
	}
	configMap := only[*corev1.ConfigMap](t, render(t, "monitoring: {dashboard: true}", "--show-only", "templates/monitoring.yaml"))
	check(t, json.Unmarshal([]byte(configMap.Data["longhaul.json"]), &dashboard))
	for _, panel := range dashboard.Panels {
		for _, target := range panel.Targets {
			panels = append(panels, target.Expr)
		}
	}
	for _, variable := range dashboard.Templating.List {
		if variable.Type == "query" {
			variables = append(variables, variable.Query)
		}
	}
	if len(panels) == 0 {
		t.Fatal("the dashboard has no queries")
	}
	return panels, variables
}

func TestDashboardQueriesParse(t *testing.T) {
	t.Parallel()
	needPrograms(t, "promtool")
	rules := "groups:\n- name: dashboard\n  rules:\n"
	panels, _ := panelQueries(t)
	for i, query := range panels {
		rules += "  - " + mustJSON(map[string]string{
			"record": "query" + strings.Repeat("_", i), "expr": strings.ReplaceAll(query, "$__rate_interval", "1m"),
		}) + "\n"
	}
	run(t, "promtool", "check", "rules", tempFile(t, rules))
}
