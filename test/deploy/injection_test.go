package deploy

import (
	"maps"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/equality"
)

const (
	optIn          = "labels: {longhaul/inject: enabled}, "
	kubernetesPage = "../../docs/kubernetes.md"
)

func sidecarOf(t *testing.T, pod *corev1.Pod) corev1.Container {
	t.Helper()
	if len(pod.Spec.InitContainers) == 0 || pod.Spec.InitContainers[0].Name != "longhaul" {
		t.Fatalf("the sidecar is not first among %v", pod.Spec.InitContainers)
	}
	return pod.Spec.InitContainers[0]
}

func samePod(t *testing.T, got, want *corev1.Pod) {
	t.Helper()
	if !equality.Semantic.DeepEqual(got.Spec, want.Spec) || !equality.Semantic.DeepEqual(got.Labels, want.Labels) || !maps.Equal(got.Annotations, want.Annotations) {
		t.Errorf("the pods differ (-want +got):\n%s", cmp.Diff(want, got))
	}
}

func TestWhichPodsAreInjected(t *testing.T) {
	t.Parallel()
	server := newAPIServer(t, renderWithPolicy(t, ""))
	for _, c := range []struct {
		name, namespace, metadata, spec string
		want                            bool
	}{
		{"no label", plainNamespace, "", "", false},
		{"pod's label", plainNamespace, optIn, "", true},
		{"namespace's label", labelledNamespace, "", "", true},
		{"both labels", labelledNamespace, optIn, "", true},
		{"opted out", labelledNamespace, "labels: {longhaul/inject: disabled}", "", false},
		{"opted out as for Istio", labelledNamespace, "labels: {longhaul/inject: 'false'}", "", false},
		{"opted in with a capital", plainNamespace, "labels: {longhaul/inject: 'True'}", "", true},
		{"baseline namespace", baselineNamespace, optIn, "", false},
		{"Windows by selector", labelledNamespace, "", "nodeSelector: {kubernetes.io/os: windows}", false},
		{"host network", labelledNamespace, optIn, "hostNetwork: true", false},
		{"user namespace", labelledNamespace, "", "hostUsers: false", false},
		{"Windows", labelledNamespace, "", "os: {name: windows}", false},
		{"mirror of a static pod", labelledNamespace, "annotations: {kubernetes.io/config.mirror: x}", "", false},
		{"own sidecar", labelledNamespace, "", "initContainers: [{name: longhaul, image: own}]", false},
	} {
		t.Run(c.name, func(t *testing.T) {
			pod := newPod(t, c.metadata, c.spec)
			created := server.mustCreate(t, c.namespace, pod)
			if !c.want {
				samePod(t, created, pod)
				return
			}
			sidecarOf(t, created)
			if len(created.Spec.InitContainers) != 1 || len(created.Spec.Volumes) != 4 {
				t.Errorf("%d init containers and %d volumes", len(created.Spec.InitContainers), len(created.Spec.Volumes))
			}
			samePod(t, server.mustCreate(t, c.namespace, created), created)
		})
	}
}

func TestSidecarIsNativeAndConfined(t *testing.T) {
	t.Parallel()
	server := newAPIServer(t, renderWithPolicy(t, "sidecar: {resources: {limits: {cpu: null, memory: 1Gi}}, extraArgs: [--log-flows]}"))
	sidecar := sidecarOf(t, server.mustCreate(t, labelledNamespace, newPod(t, "", "initContainers: [{name: setup}]")))
	want := &corev1.SecurityContext{
		RunAsUser: new(int64(0)), RunAsNonRoot: new(false),
		Privileged: new(false), AllowPrivilegeEscalation: new(false), ReadOnlyRootFilesystem: new(true),
		Capabilities:   &corev1.Capabilities{Drop: []corev1.Capability{"ALL"}, Add: []corev1.Capability{"NET_ADMIN", "BPF"}},
		SeccompProfile: &corev1.SeccompProfile{Type: corev1.SeccompProfileTypeRuntimeDefault},
	}
	if diff := cmp.Diff(want, sidecar.SecurityContext); diff != "" {
		t.Error(diff)
	}
	if *sidecar.RestartPolicy != corev1.ContainerRestartPolicyAlways || sidecar.StartupProbe.Exec == nil || sidecar.ReadinessProbe != nil || sidecar.LivenessProbe != nil {
		t.Errorf("it must restart, hold back the application until it has started, and never make the pod unready: %v", sidecar)
	}
	if limits := sidecar.Resources.Limits; len(limits) != 1 || limits.Memory().String() != "1Gi" || !slices.Contains(sidecar.Args, "--log-flows") {
		t.Errorf("the values gave the limits %v and the arguments %q", limits, sidecar.Args)
	}
}

func TestArgumentsFollowThePod(t *testing.T) {
	t.Parallel()
	server := newAPIServer(t, renderWithPolicy(t, ""))
	const remote = "annotations: {longhaul/remote: 10.8.0.0/16}"
	for _, c := range []struct{ metadata, spec, want string }{
		{remote, "", "--drain-timeout=25s --remote=10.8.0.0/16"},
		{remote, "terminationGracePeriodSeconds: 600", "--drain-timeout=595s --remote=10.8.0.0/16"},
		{remote, "terminationGracePeriodSeconds: 0", "--drain-timeout=1s --remote=10.8.0.0/16"},
		{
			`annotations: {longhaul/remote: " 10.8.0.0/16, fd00:8::/48\n10.9.0.1,", longhaul/algorithm: " HSTCP\n", longhaul/split: " Always"}`, "",
			"--drain-timeout=25s --remote=10.8.0.0/16 --remote=fd00:8::/48 --remote=10.9.0.1 --algorithm=HSTCP --split=Always",
		},
	} {
		sidecar := sidecarOf(t, server.mustCreate(t, labelledNamespace, newPod(t, c.metadata, c.spec)))
		if want := strings.Fields("run --admin=:9470 " + c.want); !slices.Equal(sidecar.Args, want) || len(sidecar.Env) != 2 || len(sidecar.VolumeMounts) != 3 {
			t.Errorf("%s %s gave %q and %v, want %q and no credentials", c.metadata, c.spec, sidecar.Args, sidecar.Env, want)
		}
	}
}

func TestExtraArgsMayGiveSplitToPodsOfTheControlPlane(t *testing.T) {
	t.Parallel()
	server := newAPIServer(t, renderWithPolicy(t, "sidecar: {extraArgs: [--split=always]}"))
	if args := sidecarOf(t, server.mustCreate(t, labelledNamespace, newPod(t, "", ""))).Args; !slices.Contains(args, "--split=always") {
		t.Errorf("the arguments are %q", args)
	}
}

func TestDocumentedJobIsInjected(t *testing.T) {
	t.Parallel()
	_, example, _ := strings.Cut(readFile(t, kubernetesPage), "```yaml\napiVersion:")
	example, _, _ = strings.Cut(example, "```")
	template := only[*batchv1.Job](t, decode(t, "apiVersion:"+example)).Spec.Template
	pod := newAPIServer(t, renderWithPolicy(t, "")).mustCreate(t, plainNamespace, &corev1.Pod{ObjectMeta: template.ObjectMeta, Spec: template.Spec})
	if args := sidecarOf(t, pod).Args; !slices.Contains(args, "--remote=fd00:8::/48") {
		t.Errorf("the arguments are %q", args)
	}
}

func TestBadAnnotationsAreRefusedBothWays(t *testing.T) {
	t.Parallel()
	server := newAPIServer(t, renderWithPolicy(t, "control: {enabled: false}"))
	for annotations, want := range map[string]string{
		"longhaul/remote: example.com":  `"example.com"`,
		"longhaul/remote: 10.8.1.2/16":  "host bits",
		"longhaul/remote: 10.8.0.0/33":  `"10.8.0.0/33"`,
		"longhaul/remote: $(POD_NAME)":  `"$(POD_NAME)"`,
		"longhaul/remote: 'fe80::1%lo'": `"fe80::1%lo"`,
		"longhaul/algorithm: stcp":      "needs the annotation longhaul/remote",

		"longhaul/remote: 10.8.0.0/16, longhaul/algorithm: vegas":                       `unknown algorithm "vegas"`,
		"longhaul/remote: 10.8.0.0/16, longhaul/split: never":                           `longhaul/split: unknown value "never"; choose from auto, always`,
		"longhaul/remote: 10.8.0.1, longhaul/admin-port: '80'":                          "is not a port",
		"longhaul/remote: 10.8.0.1, longhaul/wait-for-policy: 25h":                      "up to 24h",
		"longhaul/remote: 10.8.0.1, longhaul/memory-limit: 512MB":                       "is not a quantity",
		"longhaul/remote: 10.8.0.1, longhaul/memory-limit: 1Mi":                         "is too small",
		"longhaul/remote: 10.8.0.1, longhaul/cpu-request: '2', longhaul/cpu-limit: '1'": "is less than longhaul/cpu-request",
		"longhaul/split: always":                                                        "longhaul/split needs the annotation longhaul/remote",
	} {
		metadata := "annotations: {" + annotations + "}"
		_, admitErr := server.create(t, labelledNamespace, newPod(t, metadata, ""))
		_, injectErr := inject(t, podManifest(metadata, ""))
		for _, err := range []error{admitErr, injectErr} {
			if err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("%s gave %v, want an error with %s", metadata, err, want)
			}
		}
	}
}

func TestPodWithoutRoutesIsAdmittedAsItIs(t *testing.T) {
	t.Parallel()
	server := newAPIServer(t, renderWithPolicy(t, "control: {enabled: false}"))
	for _, metadata := range []string{"", "annotations: {longhaul/remote: ' , '}"} {
		pod := newPod(t, metadata, "")
		samePod(t, server.mustCreate(t, labelledNamespace, pod), pod)
	}
}

// The injecting policy must be safe by itself, without the one that refuses the pod.
func TestAnnotationsCannotAddFlags(t *testing.T) {
	t.Parallel()
	pod := newPod(t, `annotations: {longhaul/remote: "10.8.0.0/16 --log-flows", longhaul/algorithm: "stcp\", \"--log-flows"}`, "")
	pod, err := newAPIServer(t, renderWithPolicy(t, "")).create(t, labelledNamespace, pod)
	if pod == nil || err == nil {
		t.Fatalf("got %v, want the pod injected and then refused", err)
	}
	want := []string{"--remote=10.8.0.0/16", "--remote=--log-flows", `--algorithm=stcp", "--log-flows`}
	if got := sidecarOf(t, pod).Args[3:]; !slices.Equal(got, want) {
		t.Errorf("the arguments end in %q, want %q", got, want)
	}
}

func TestChartKnowsEveryAlgorithm(t *testing.T) {
	t.Parallel()
	server := newAPIServer(t, renderWithPolicy(t, ""))
	annotated := func(algorithm string) string {
		return "annotations: {longhaul/remote: 10.8.0.0/16, longhaul/algorithm: " + algorithm + "}"
	}
	choices := func(err error) string {
		if err == nil {
			t.Fatal("an unknown algorithm was accepted")
		}
		_, list, _ := strings.Cut(err.Error(), "choose from ")
		return strings.TrimSpace(list)
	}
	_, admitErr := server.create(t, labelledNamespace, newPod(t, annotated("vegas"), ""))
	_, injectErr := inject(t, podManifest(annotated("vegas"), ""))
	if chart, binary := choices(admitErr), choices(injectErr); chart != binary || chart == "" {
		t.Errorf("the chart lists %q, but the binary has %q", chart, binary)
	}
	for _, alias := range []string{"highspeed", "Scalable"} {
		server.mustCreate(t, labelledNamespace, newPod(t, annotated(alias), ""))
	}
}

func inject(t *testing.T, manifests string, flags ...string) (string, error) {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), longhaul(t), append([]string{"inject", "--image", imageRepository + ":" + appVersion(t)}, flags...)...)
	cmd.Stdin = strings.NewReader(manifests)
	return output(cmd)
}

func TestInjectAgreesWithTheChart(t *testing.T) {
	t.Parallel()
	chart := renderWithPolicy(t, "")
	server, secret := newAPIServer(t, chart), only[*corev1.Secret](t, chart)
	flags := []string{"--xds", controlHost + ":18000", "--xds-ca", tempFile(t, string(secret.Data["ca.crt"]))}
	for _, metadata := range []string{
		"",
		"labels: {app: web}, annotations: {longhaul/remote: ''}",
		"labels: {longhaul/inject: disabled}",
		"annotations: {longhaul/remote: '10.8.0.0/16,fd00:8::/48 10.9.0.1', longhaul/algorithm: Scalable}",
		"annotations: {longhaul/remote: 10.8.0.0/16, longhaul/split: Always}",
		"annotations: {longhaul/admin-port: '9500', longhaul/wait-for-policy: 1m30s, longhaul/memory-limit: 100Mi, longhaul/cpu-limit: '2'}",
		"annotations: {longhaul/wait-for-policy: 'True', longhaul/memory-request: 1Gi}",
	} {
		for _, spec := range []string{
			"",
			"terminationGracePeriodSeconds: 3",
			"initContainers: [{name: setup}], volumes: [{name: longhaul-state, emptyDir: {medium: Memory}}]",
			"initContainers: [{name: longhaul}]",
			"restartPolicy: Never",
			"restartPolicy: OnFailure, terminationGracePeriodSeconds: 60",
			"initContainers: [{name: setup, ports: [{containerPort: 9470}]}]",
			"resources: {requests: {cpu: 1}, limits: {memory: 256Mi}}",
			"hostNetwork: true",
			"hostUsers: false",
			"os: {name: windows}",
		} {
			rewritten, err := inject(t, podManifest(metadata, spec), flags...)
			check(t, err)
			got := only[*corev1.Pod](t, decode(t, "# YAML, not JSON\n"+rewritten))
			want := server.mustCreate(t, labelledNamespace, newPod(t, metadata, spec))
			samePod(t, got, want)
			samePod(t, server.mustCreate(t, labelledNamespace, got), want) // one way after the other
		}
	}
}
