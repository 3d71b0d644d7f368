package deploy

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"reflect"
	"slices"
	"strings"
	"testing"

	admissionv1beta1 "k8s.io/api/admissionregistration/v1beta1"
	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	policyv1 "k8s.io/api/policy/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/util/validation"
	podsecurity "k8s.io/pod-security-admission/api"
	"k8s.io/pod-security-admission/policy"
)

const (
	withGateway = "gateway: {enabled: true, nodeSelector: {role: edge}}\n"
	everything  = `
image: {tag: v2, pullSecrets: [registry]}
control: {replicas: 3, nodeSelector: {pool: system}, tolerations: [{operator: Exists}], priorityClassName: high}
gateway: {enabled: true, nodeSelector: {role: edge}, interfaces: [eth0, wg0], adminPort: 9500, extraArgs: [--log-flows]}
monitoring: {podMonitor: true, alerts: true, dashboard: true, labels: {release: prometheus}}
`
	controlKinds  = "ConfigMap Deployment PodDisruptionBudget Secret Service ServiceAccount ClusterRole ClusterRoleBinding "
	policyKinds   = "ConfigMap "
	hookKinds     = "ConfigMap Pod "
	warningKinds  = "ValidatingAdmissionPolicy ValidatingAdmissionPolicyBinding ValidatingAdmissionPolicyBinding "
	webhookKinds  = "MutatingWebhookConfiguration "
	byPolicyKinds = "MutatingAdmissionPolicy MutatingAdmissionPolicyBinding MutatingAdmissionPolicyBinding " +
		"ValidatingAdmissionPolicy ValidatingAdmissionPolicyBinding "
)

func TestEachModeLintsAndDecodes(t *testing.T) {
	t.Parallel()
	const usual = controlKinds + policyKinds + webhookKinds
	for _, c := range []struct{ name, values, kubernetes, kinds, note string }{
		{"default", "", "1.30.0", usual + warningKinds, "The policy has no routes"},
		{"oldest cluster", "", "1.29.4-eks-1", usual, "longhaul/inject=enabled"},
		{"no injection", "injection: {enabled: false}", "1.29.0", controlKinds + policyKinds, "--xds " + controlHost},
		{"no control plane", "control: {enabled: false}", "1.36.0", controlKinds + webhookKinds + warningKinds, "There is no control plane"},
		{"admission policy alone", "control: {enabled: false}\ninjection: {method: admissionPolicy}", "1.36.0", byPolicyKinds + warningKinds, "There is no control plane"},
		{"gateway alone", withGateway + "control: {enabled: false}\ninjection: {enabled: false}", "1.29.0", policyKinds + "DaemonSet", "daemonset/longhaul-gateway"},
		{"everything", everything, "1.37.0", usual + warningKinds + "DaemonSet PodMonitor PodMonitor PrometheusRule ConfigMap", "longhaul/inject=enabled"},
	} {
		t.Run(c.name, func(t *testing.T) {
			_, err := helm(t, append([]string{"lint", "--strict", "--kube-version", c.kubernetes}, chartArgs(t, c.values)...)...)
			check(t, err)
			manifests, err := template(t, c.values, "--kube-version", c.kubernetes)
			check(t, err)
			var kinds []string
			for _, object := range decode(t, manifests) {
				kinds = append(kinds, object.GetObjectKind().GroupVersionKind().Kind)
			}
			slices.Sort(kinds)
			if want := slices.Sorted(strings.FieldsSeq(hookKinds + c.kinds)); !slices.Equal(kinds, want) {
				t.Errorf("rendered %v, want %v", kinds, want)
			}
			notes, err := helm(t, append([]string{"install", "longhaul", "--dry-run=client"}, chartArgs(t, c.values)...)...)
			if _, notes, _ = strings.Cut(notes, "NOTES:"); err != nil || !strings.Contains(notes, c.note) {
				t.Errorf("the notes lack %q (%v):\n%s", c.note, err, notes)
			}
		})
	}
}

func TestBadValuesAreRefused(t *testing.T) {
	t.Parallel()
	for values, want := range map[string]string{
		"image: {repository: ''}":                   "set image.repository",
		"image: {repository: 'longhaul:1'}":         "/image/repository",
		"sidecars: {}":                              "'sidecars' not allowed",
		"policy: {version: 1}":                      "/policy",
		"control: {replicas: 0}":                    "/control/replicas",
		"control: {tls: {existingSecret: own}}":     "together",
		"control: {tls: {ca: ca.crt}}":              "/control/tls/ca",
		"gateway: {enabled: true}":                  "set gateway.nodeSelector",
		"gateway: {nodeSelector: {edge: true}}":     "/gateway/nodeSelector/edge",
		"sidecar: {extraArgs: [log-flows]}":         "/sidecar/extraArgs/0",
		"sidecar: {resources: {limit: {cpu: '1'}}}": "'limit' not allowed",
		"injection: {method: policy}":               "/injection/method",

		"sidecar: {resources: {limits: {memory: 512MB}}}":                `sidecar.resources.limits.memory: "512MB" is not a quantity`,
		"sidecar: {resources: {limits: {memory: 100Mi}}}":                "100Mi is less than sidecar.resources.requests.memory",
		"sidecar: {resources: {limits: {memory: 512m}}}":                 "512m is too small",
		"sidecar: {resources: {limits: {memroy: 1Gi}}}":                  "sidecar.resources.limits.memroy: no such resource",
		"control: {resources: {limits: {cpu: 0.01}}}":                    "control.resources.limits.cpu: 0.01 is less than",
		"gateway: {resources: {requests: {memory: 3e9}}}":                "gateway.resources.limits.memory: 2Gi is less than",
		"sidecar: {extraArgs: [--log-flow]}":                             `sidecar.extraArgs: "--log-flow" is not a flag`,
		"sidecar: {extraArgs: [--log-level debug]}":                      "write --flag or --flag=value",
		"sidecar: {extraArgs: [--algorithm=bbr]}":                        "sidecar.extraArgs: --algorithm goes with --remote",
		"gateway: {extraArgs: ['--admin=:1']}":                           "gateway.extraArgs: the chart sets --admin",
		"gateway: {enabled: true, allNodes: true, nodeSelector: {a: b}}": "not both",
	} {
		if _, err := template(t, values); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s gave %v, want an error with %q", values, err, want)
		}
	}
}

func TestAdmissionPolicyTakesTheClustersAPI(t *testing.T) {
	t.Parallel()
	const values, beta = "injection: {method: admissionPolicy}", "admissionregistration.k8s.io/v1beta1"
	if _, err := template(t, values, "--kube-version", "1.35.2"); err == nil || !strings.Contains(err.Error(), "choose webhook") {
		t.Errorf("a cluster without it gave %v, want the advice to use the webhook", err)
	}
	only[*admissionv1beta1.MutatingAdmissionPolicy](t, render(t, values, "--kube-version", "1.34.0", "--api-versions", beta+"/MutatingAdmissionPolicy"))
}

// The hook's file is read by the program, which must accept what the templates do.
func TestPreflightPassesSoundValues(t *testing.T) {
	t.Parallel()
	for _, values := range []string{
		"", everything, "control: {enabled: false}\nsidecar: {extraArgs: [--algorithm=bbr]}",
		"sidecar: {resources: {requests: null, limits: {cpu: 1.5, memory: 1073741824}}}",
		"sidecar: {resources: {limits: null}, extraArgs: [--remote=10.8.0.0/16, --algorithm=bbr, --xds-wait=5s]}",
	} {
		manifests, err := template(t, values)
		check(t, err)
		run(t, longhaul(t), "preflight", tempFile(t, configMap(t, decode(t, manifests), "longhaul-check")["values.yaml"]))
	}
}

func TestLongestReleaseNameGivesValidNames(t *testing.T) {
	t.Parallel()
	manifests, err := helm(t, append([]string{"template", strings.Repeat("n", 53)}, chartArgs(t, everything)...)...)
	check(t, err)
	if problems := validation.IsDNS1035Label(only[*corev1.Service](t, decode(t, manifests)).Name); problems != nil {
		t.Error(problems)
	}
}

func TestSelectorsFindTheirPods(t *testing.T) {
	t.Parallel()
	chart := renderWithPolicy(t, everything)
	control, gateway := only[*appsv1.Deployment](t, chart).Spec, only[*appsv1.DaemonSet](t, chart).Spec
	service := only[*corev1.Service](t, chart).Spec
	for name, selector := range map[string]map[string]string{
		"Deployment":          control.Selector.MatchLabels,
		"Service":             service.Selector,
		"PodDisruptionBudget": only[*policyv1.PodDisruptionBudget](t, chart).Spec.Selector.MatchLabels,
		"DaemonSet":           gateway.Selector.MatchLabels,
	} {
		s, wantGateway := labels.SelectorFromSet(selector), name == "DaemonSet"
		if s.Matches(labels.Set(gateway.Template.Labels)) != wantGateway || s.Matches(labels.Set(control.Template.Labels)) == wantGateway {
			t.Errorf("the %s selects %v", name, s)
		}
	}
	// The pod test has no Service between the two, so nothing else shows that it leads to the same port.
	port := corev1.ContainerPort{Name: service.Ports[0].TargetPort.StrVal, ContainerPort: service.Ports[0].Port}
	if ports := control.Template.Spec.Containers[0].Ports; !slices.Contains(ports, port) {
		t.Errorf("the Service leads to %v, which is not among %v", port, ports)
	}
	server := newAPIServer(t, chart)
	for _, own := range []corev1.PodTemplateSpec{control.Template, gateway.Template} {
		pod := &corev1.Pod{ObjectMeta: own.ObjectMeta, Spec: own.Spec}
		samePod(t, server.mustCreate(t, labelledNamespace, pod), pod)
	}
}

// docs/kubernetes.md states these.
func TestPodSecurityLevels(t *testing.T) {
	t.Parallel()
	manifests, err := template(t, "injection: {method: admissionPolicy}")
	check(t, err)
	chart := decode(t, manifests)
	evaluator, err := policy.NewEvaluator(policy.DefaultChecks(), nil)
	check(t, err)
	violations := func(level podsecurity.Level, spec corev1.PodSpec) []string {
		results := evaluator.EvaluatePod(podsecurity.LevelVersion{Level: level, Version: podsecurity.LatestVersion()}, &metav1.ObjectMeta{}, &spec)
		return policy.AggregateCheckResults(results).ForbiddenReasons
	}
	if got := violations(podsecurity.LevelRestricted, only[*appsv1.Deployment](t, chart).Spec.Template.Spec); len(got) > 0 {
		t.Errorf("the control plane is not restricted: %q", got)
	}
	if got := violations(podsecurity.LevelRestricted, only[*corev1.Pod](t, chart).Spec); len(got) > 0 {
		t.Errorf("the hook is not restricted: %q", got)
	}
	injected := newAPIServer(t, chart).mustCreate(t, labelledNamespace, newPod(t, "", ""))
	if got, want := violations(podsecurity.LevelBaseline, injected.Spec), []string{"non-default capabilities", "hostPath volumes"}; !slices.Equal(got, want) {
		t.Errorf("the sidecar leaves the baseline by %q, want %q", got, want)
	}
}

func TestCredentialsAreNewOnInstallAndKeptOnUpgrade(t *testing.T) {
	t.Parallel()
	installed, other := only[*corev1.Secret](t, render(t, "")), only[*corev1.Secret](t, render(t, ""))
	for _, key := range []string{"ca.crt", "tls.crt", "tls.key"} {
		if slices.Equal(installed.Data[key], other.Data[key]) {
			t.Errorf("two installations share their %s", key)
		}
	}
	cluster := httptest.NewServer(clusterWith(installed))
	defer cluster.Close()
	upgraded := render(t, "injection: {enabled: false}", "--is-upgrade", "--dry-run=server", "--disable-openapi-validation", "--kube-apiserver", cluster.URL)
	if !reflect.DeepEqual(only[*corev1.Secret](t, upgraded).Data, installed.Data) {
		t.Error("the upgrade changed the credentials that running sidecars hold")
	}
}

// clusterWith answers as much of the Kubernetes API as helm needs to look up secret.
func clusterWith(secret *corev1.Secret) http.Handler {
	answers := map[string]string{
		"/version": `{"major": "1", "minor": "36", "gitVersion": "v1.36.0"}`,
		"/api":     `{"versions": ["v1"]}`,
		"/api/v1/namespaces/" + secret.Namespace + "/secrets/" + secret.Name: mustJSON(secret),
	}
	var groups metav1.APIGroupList
	for path, kinds := range map[string]string{
		"/api/v1":                            "Secret ConfigMap Service ServiceAccount",
		"/apis/apps/v1":                      "Deployment",
		"/apis/policy/v1":                    "PodDisruptionBudget",
		"/apis/rbac.authorization.k8s.io/v1": "ClusterRole ClusterRoleBinding",
	} {
		_, groupVersion, _ := strings.Cut(path[1:], "/")
		list := metav1.APIResourceList{GroupVersion: groupVersion}
		for kind := range strings.FieldsSeq(kinds) {
			list.APIResources = append(list.APIResources, metav1.APIResource{Name: strings.ToLower(kind) + "s", Kind: kind, Namespaced: true})
		}
		answers[path] = mustJSON(list)
		if group, version, named := strings.Cut(groupVersion, "/"); named {
			groups.Groups = append(groups.Groups, metav1.APIGroup{Name: group, Versions: []metav1.GroupVersionForDiscovery{{GroupVersion: groupVersion, Version: version}}})
		}
	}
	answers["/apis"] = mustJSON(groups)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		answer, ok := answers[r.URL.Path]
		if !ok {
			http.NotFound(w, r)
			return
		}
		w.Header().Set("Content-Type", runtime.ContentTypeJSON)
		_, _ = io.WriteString(w, answer)
	})
}

func mustJSON(value any) string {
	data, err := json.Marshal(value)
	if err != nil {
		panic(err)
	}
	return string(data)
}

func TestOwnCredentialsRenderTheSameEachTime(t *testing.T) {
	t.Parallel()
	ca := string(only[*corev1.Secret](t, render(t, "")).Data["ca.crt"])
	values := fmt.Sprintf("control: {tls: {existingSecret: own, ca: %q}}", ca)
	if secrets := all[*corev1.Secret](render(t, strings.Replace(values, "own", "longhaul-control", 1))); len(secrets) > 0 {
		t.Error("the chart writes over the user's Secret of its own name")
	}
	chart := renderWithPolicy(t, values)
	if !reflect.DeepEqual(render(t, values), render(t, values)) {
		t.Error("two renderings differ")
	}
	if volumes := mustJSON(only[*appsv1.Deployment](t, chart).Spec.Template.Spec.Volumes); !strings.Contains(volumes, `"secretName":"own"`) {
		t.Errorf("the control plane mounts %s", volumes)
	}
	env := sidecarOf(t, newAPIServer(t, chart).mustCreate(t, labelledNamespace, newPod(t, "", ""))).Env
	if !slices.Contains(env, corev1.EnvVar{Name: "LONGHAUL_XDS_CA_PEM", Value: strings.TrimSpace(ca)}) {
		t.Errorf("the CA is not in %v", env)
	}
}
