package deploy

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
)

const (
	farSite = "198.19.0.0/16"
	// Each upload takes a second or two at its expected rate.
	directSize, proxiedSize = 1 << 20, 16 << 20
	// smallSize is no bulk.
	smallSize = 1000
)

func policyFor(role string) string {
	return fmt.Sprintf("policy: '{version: 1, routes: [{name: far-site, remote: %s, nodes: {%s}}]}'\n", farSite, role)
}

func podOf(template corev1.PodTemplateSpec) (*corev1.Pod, corev1.Container) {
	template.Name, template.Namespace = "own", releaseNamespace
	return &corev1.Pod{ObjectMeta: template.ObjectMeta, Spec: template.Spec}, template.Spec.Containers[0]
}

func (k *kubelet) startSidecar(metadata string) *container {
	k.t.Helper()
	pod := newAPIServer(k.t, k.chart).mustCreate(k.t, labelledNamespace, newPod(k.t, metadata, "restartPolicy: Never"))
	return k.start(pod, sidecarOf(k.t, pod), k.network.App)
}

func (k *kubelet) startControl() *container {
	k.t.Helper()
	pod, spec := podOf(only[*appsv1.Deployment](k.t, k.chart).Spec.Template)
	return k.start(pod, spec, k.network.Router)
}

// metric sums the container's series whose name matches a pattern.
func (c *container) metric(name string) (sum float64) {
	c.t.Helper()
	for _, match := range regexp.MustCompile(`(?m)^`+name+`(?:\{.*\})? (.+)$`).FindAllStringSubmatch(c.metrics(), -1) {
		value, err := strconv.ParseFloat(match[1], 64)
		check(c.t, err)
		sum += value
	}
	return sum
}

func (c *container) awaitMetric(name string, atLeast float64) {
	c.t.Helper()
	eventually(c.t, 45*time.Second, func() error {
		if got := c.metric(name); got < atLeast {
			return fmt.Errorf("%s is %v, want at least %v", name, got, atLeast)
		}
		return nil
	})
}

func checkFaster(t *testing.T, direct, proxied float64) {
	t.Helper()
	t.Logf("%.0f Mbit/s direct, %.0f Mbit/s proxied", direct, proxied)
	if proxied < 2*direct {
		t.Error("the proxy did not double the rate")
	}
}

// These tests are not parallel, so that they have the machine to themselves.

func TestSidecarWithTheControlPlane(t *testing.T) {
	k := newKubelet(t, 0, policyFor("role: sidecar, namespace: "+labelledNamespace))

	sidecar := k.startSidecar("") // while the control plane is down
	direct := k.network.upload(t, directSize, func() {})
	if opened := sidecar.metric("longhaul_flows_opened_total"); opened != 0 {
		t.Errorf("%v flows were proxied without a policy", opened)
	}

	control := k.startControl()
	sidecar.awaitMetric("longhaul_policy_routes", 1)
	checkFaster(t, direct, k.network.upload(t, proxiedSize, func() {}))
	if nodes := control.exec("longhaul", "status", "--nodes"); !strings.Contains(nodes, labelledNamespace+"/app") {
		t.Errorf("the control plane does not list the pod:\n%s", nodes)
	}
	// The flow is sampled when it closes, which is after its last byte has arrived.
	sidecar.awaitMetric("longhaul_congestion_window_bytes_count", 1)
	checkQueries(t, sidecar.metrics()+control.metrics())

	control.stop()
	k.network.upload(t, directSize, func() {})
	sidecar.awaitMetric("longhaul_flows_opened_total", 2)
	sidecar.stop()
}

func TestSplitFromTheControlPlaneOverridesTheFlag(t *testing.T) {
	for _, c := range []struct {
		setting, flag string
		wantSplit     bool
	}{
		{"", "auto", false},
		{"", "always", true},
		{"split: always", "auto", true},
		{"split: auto", "always", false},
		{"max_rate: 1Gbit", "auto", true},
	} {
		t.Run(c.setting+" under "+c.flag, func(t *testing.T) {
			k := newKubelet(t, 0, fmt.Sprintf("sidecar: {extraArgs: [--split=%s]}\npolicy: '{version: 1, routes: [{remote: %s, %s}]}'", c.flag, farSite, c.setting))
			k.startControl()
			sidecar := k.startSidecar("")
			sidecar.awaitMetric("longhaul_policy_routes", 1)
			k.network.upload(t, smallSize, func() {})
			if c.wantSplit {
				sidecar.awaitMetric("longhaul_sent_bytes_total", smallSize)
			} else if opened := sidecar.metric("longhaul_flows_opened_total"); opened != 0 {
				t.Errorf("the proxy took %v small connections", opened)
			}
		})
	}
}

func TestSidecarRefusesAnotherInstallationsControlPlane(t *testing.T) {
	k := newKubelet(t, 0, policyFor("role: sidecar"))
	other := *k
	other.chart = renderWithPolicy(t, policyFor("role: sidecar"))
	other.startControl()
	sidecar := k.startSidecar("")
	sidecar.awaitMetric("longhaul_xds_stream_failures_total", 1)
	if routes := sidecar.metric("longhaul_policy_routes"); routes != 0 || !strings.Contains(sidecar.log(), "unknown authority") {
		t.Errorf("the sidecar has %v routes; want none, and the certificate named as the cause", routes)
	}
}

func TestSidecarDeliversAJobsLastBytes(t *testing.T) {
	for _, split := range []string{"auto", "always"} {
		t.Run(split, func(t *testing.T) { testJobsLastBytes(t, split) })
	}
}

func testJobsLastBytes(t *testing.T, split string) {
	const memoryLimit = 128 << 20
	k := newKubelet(t, 0, fmt.Sprintf("sidecar: {resources: {limits: {memory: %d}}}", memoryLimit))
	sidecar := k.startSidecar("annotations: {longhaul/remote: " + farSite + ", longhaul/algorithm: hstcp, longhaul/split: " + split + "}")
	if buffers := sidecar.metric("longhaul_buffer_limit_bytes"); buffers <= 0 || buffers >= memoryLimit {
		t.Errorf("the proxy allows itself %.0f bytes of buffers under a limit of %d", buffers, memoryLimit)
	}
	sidecar.exec("longhaul", "status")
	sidecar.exec("longhaul", "doctor")
	if version := sidecar.exec("longhaul", "version"); !strings.Contains(version, appVersion(t)) {
		t.Errorf("the image's version is %q", version)
	}
	k.network.upload(t, directSize, func() {})
	if sent := sidecar.metric(`longhaul_sent_bytes_total\{algorithm="hstcp".*\}`); sent == 0 {
		t.Error("nothing was sent with the annotation's algorithm")
	}
	// The application exits with more than a round trip's worth still to deliver.
	k.network.upload(t, proxiedSize, func() {
		if opened := sidecar.metric("longhaul_flows_opened_total"); opened < 2 {
			t.Errorf("the proxy took %v of the two uploads", opened)
		}
		sidecar.stop()
		// With the last container, the pod loses its network.
		_, err := output(k.network.App.command(t.Context(), "ip", "link", "set", "eth0", "down"))
		check(t, err)
	})
}

func TestGatewaySpeedsUpAHostBehindItsNode(t *testing.T) {
	k := newKubelet(t, 1, "gateway: {enabled: true, nodeSelector: {role: edge}, adminPort: 9500}\n"+policyFor("role: gateway, node: node-1"))
	direct := k.network.upload(t, directSize, func() {})
	pod, spec := podOf(only[*appsv1.DaemonSet](t, k.chart).Spec.Template)
	if !pod.Spec.HostNetwork {
		t.Error("the gateway is not in its node's network")
	}
	gateway := k.start(pod, spec, k.network.Edge)
	gateway.exec("longhaul", "status")
	exchange := k.network.idleConnection(t)
	checkFaster(t, direct, k.network.upload(t, proxiedSize, gateway.stop))
	exchange("after the stop")
}
